"""The convex relaxation of fair low-rank approximation, and the way back to a subspace.

The projectors of rank k are not a convex set. Their convex hull is the Fantope,

    {P symmetric : 0 <= P <= I, trace(P) = k},

and minimising the largest loss over it is a semidefinite program. Its dual is to maximise the
bound of `LowRankProgram.bound` over the group weights.

`barrier` solves that dual in a few dimensions, and `subspace` in many. `rounding` turns the
relaxed P into subspaces, which `local_search` improves.

Reference: Tantipongpipat, Samadi, Singh, Morgenstern and Vempala (2019), Multi-Criteria
Dimensionality Reduction with Applications to Fairness.
"""
