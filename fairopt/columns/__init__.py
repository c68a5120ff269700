"""Fair column subset selection.

`problem` states it, `program` is what every solver sees, and `solvers` holds the named solvers.
`bounds` and `screening` rule choices out.
"""
