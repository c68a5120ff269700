"""Fair column subset selection.

`problem` states it, `program` is what every solver sees, and `solvers` holds one file for each
named solver. `selection` adds and swaps columns, and `bounds` and `screening` rule choices out.
"""
