"""Fair low-rank approximation.

`problem` states it, `program` is what every solver sees, and `solvers` holds the named solvers.
They share the convex `relaxation`, and its `rounding` to a subspace.
"""
