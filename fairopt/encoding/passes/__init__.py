"""What is learnt from a table, a chunk at a time, so that it may be streamed or on Dask.

Each pass is a function of one chunk and a way to merge the results. In order: `evidence` and
`types` find what each column holds; `levels` finds the categories and the rows to drop; and
`statistics` finds medians and scales, if they are asked for.
"""
