"""Loss oracles: the losses of the cells, as functions of a point."""
