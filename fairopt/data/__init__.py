"""Rows, their groups, and the statistics that solvers need of them.

A *cell* is the set of rows with one combination of labels, which is its *key*. Cells are disjoint.
A *group* is one cell, or a union of cells if groups overlap. A user's data take these steps:

1. `arrays`, `frames` and `labels` turn the arguments into numbers, names and cells.
2. A `block.Block` holds some checked rows, and its `Schema` says what the columns are.
3. `sources` keeps the blocks in memory, in a stream or on Dask workers, behind one interface.
4. `summary` reduces each block to its cells' means and factors, and merges those.
5. `moments` lays them out in arrays, and `grouped.GroupedData` holds it all together.
"""
