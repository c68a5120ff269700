"""From a problem as the user states it to the program that solvers see, and back to a model."""
