"""From an optimum to a decision: comparison, held-out evidence, the frontier, solver races."""
