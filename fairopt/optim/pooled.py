"""The two baselines that a fair fit is compared with."""

from __future__ import annotations

from fairopt.optim.problem import Problem, S
from fairopt.optim.search import DEFAULT_TOL


def pooled_fit(problem: Problem[S], weighted: bool) -> S:
    """The ordinary fit, or with `weighted` the one in which all groups count equally.

    Either keeps the problem's penalties and constraints, and ignores its cap and its blend.
    """
    if getattr(problem, "cap", None) is not None:
        problem = problem.replace(cap=None)
    if getattr(problem, "blend", 1) != 1:
        problem = problem.replace(blend=1.0)
    return problem.solve("pooled", DEFAULT_TOL, None, max_iter=None, weighted=weighted)
