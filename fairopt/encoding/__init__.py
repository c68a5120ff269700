"""From the cells of a table to features: roles, column types, levels and missing values.

A *level* is one category of a text column.

`reading.load_data` learns about a table in passes, makes an `Encoding` of what they find, and
applies it. Each pass is a function of one chunk and a way to merge the results, so that the table
may be streamed or on Dask. In order: `evidence` and `inference` find what each column holds;
`source` finds the levels and the rows to drop; and `statistics` finds any medians and scales.
"""
