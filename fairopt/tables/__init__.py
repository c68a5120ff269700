"""Files as people save them, and data frames, read as named columns of cells.

`opening.open_table` gives a `Table`, whose rows come in `Chunk`s. What the cells mean as features,
targets and labels is decided one layer up, in `fairopt.encoding`.
"""
