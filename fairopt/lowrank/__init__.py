"""Fair low-rank approximation: the problem, its conditioning, and one file for each solver."""
