"""The former names of Algorithm 3's steps, which copies of examples/paper_credit.py import."""

from fairopt.lowrank.solvers.bicriteria import (
    SketchSizes as Plan,
    right_factor as factor,
    sketch,
)

__all__ = ["Plan", "factor", "sketch"]
