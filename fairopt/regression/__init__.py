"""Fair regression: the problem, its conditioning, and one file for each solver."""
