"""Fair low-rank approximation.

`problem` states it, `conditioning` turns it into the `program` that every solver sees, and
`solvers` holds one file for each named solver. `relaxation` is the convex relaxation that they
share, with its rounding.
"""
