"""Linear models that minimise the worst group's error, with a proof of how good each answer is.

Names load on first use, which keeps `import fairopt` and the command line quick to start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "FairoptWarning InfeasibleCapError InputError LimitWarning SolverError",
    "data.grouped": "GroupedData",
    "core.losses": "Huber Lp Norm Quantile",
    "core.solution": "Interrupted Solution Status",
    "regression.problem": "FairRegression",
    "lowrank.problem": "FairLowRank",
    "columns.problem": "FairColumnSelection",
    "analysis.compare": "compare",
    "analysis.frontier": "frontier",
    "files.models": "load save",
    "files.problems": "bench load_problem",
    "report.plots": "plot_convergence plot_frontier plot_groups plot_profile",
    "report.html": "write_report",
    "estimators.regressor": "FairRegressor",
    "estimators.transformers": "FairFeatureSelector FairPCA",
    "estimators.scoring": "worst_group_scorer",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sketch"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "datasets", "sketch"]
