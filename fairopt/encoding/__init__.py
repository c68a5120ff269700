"""From the cells of a table to features: roles, column types, levels and missing values.

`loading.load_data` runs the passes in `passes/`, makes an `Encoding` of what they find, and applies
it. A *level* is one category of a text column. A *gap* is a missing value.
"""
