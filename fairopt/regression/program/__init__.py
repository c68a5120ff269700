"""What every regression solver sees: one convex program, conditioned and at unit scale."""
