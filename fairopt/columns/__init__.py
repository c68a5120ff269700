"""Fair column subset selection: the problem, and one file for each solver."""
