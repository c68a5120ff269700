"""Choosing, by cross-validation, how far to move from the ordinary fit towards the worst group.

`tuning` runs the steps: `candidates` lists the fits to try (mostly those along `path`),
`quadratics`, `smoothed` or `refits` fits and measures them in each fold, and `choice` picks one.
"""

from fairopt.analysis.tune.tuning import tune

__all__ = ["tune"]
