"""Models that minimise the worst group's error, with a proof of how good each answer is.

Names load on first use, which keeps `import fairopt` and the command line quick to start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fairopt.released import register_former_modules

__version__ = "0.3.0"

register_former_modules()

if TYPE_CHECKING:  # the same names as below, for editors and type checkers
    from fairopt import datasets as datasets
    from fairopt.analysis.additive.fitting import fit as fit
    from fairopt.analysis.additive.repairing import repair as repair
    from fairopt.analysis.audit import Audit as Audit, audit as audit
    from fairopt.analysis.compare import (
        Comparison as Comparison,
        HeldOut as HeldOut,
        compare as compare,
    )
    from fairopt.analysis.frontier import Frontier as Frontier, frontier as frontier
    from fairopt.analysis.race import Race as Race
    from fairopt.analysis.tune import tune as tune
    from fairopt.columns.problem import FairColumnSelection as FairColumnSelection
    from fairopt.columns.solution import ColumnSolution as ColumnSolution
    from fairopt.data.grouped import GroupedData as GroupedData
    from fairopt.encoding.reading import read as read
    from fairopt.errors import (
        FairoptWarning as FairoptWarning,
        InfeasibleCapError as InfeasibleCapError,
        InputError as InputError,
        LimitWarning as LimitWarning,
        SolverError as SolverError,
    )
    from fairopt.estimators.additive import (
        FairAdditiveClassifier as FairAdditiveClassifier,
        FairAdditiveRegressor as FairAdditiveRegressor,
    )
    from fairopt.estimators.classifier import FairClassifier as FairClassifier
    from fairopt.estimators.regressor import (
        FairRegressor as FairRegressor,
        FairRegressorCV as FairRegressorCV,
    )
    from fairopt.estimators.scoring import worst_group_scorer as worst_group_scorer
    from fairopt.estimators.transformers import (
        FairFeatureSelector as FairFeatureSelector,
        FairPCA as FairPCA,
    )
    from fairopt.files.benchmarking import bench as bench
    from fairopt.files.models import load as load, save as save
    from fairopt.files.problems import load_problem as load_problem
    from fairopt.lowrank.problem import FairLowRank as FairLowRank
    from fairopt.lowrank.solution import LowRankSolution as LowRankSolution
    from fairopt.model.losses import (
        Huber as Huber,
        Loss as Loss,
        Lp as Lp,
        Norm as Norm,
        Quantile as Quantile,
        RowSum as RowSum,
        Tweedie as Tweedie,
    )
    from fairopt.optim.problem import Problem as Problem, Solver as Solver
    from fairopt.optim.search import Search as Search, Step as Step
    from fairopt.optim.solution import (
        Interrupted as Interrupted,
        Solution as Solution,
        Status as Status,
    )
    from fairopt.regression.additive import AdditiveSolution as AdditiveSolution
    from fairopt.regression.problem import FairRegression as FairRegression
    from fairopt.regression.repaired import RepairedSolution as RepairedSolution
    from fairopt.regression.solution import (
        LogisticSolution as LogisticSolution,
        RegressionSolution as RegressionSolution,
    )
    from fairopt.report.effects import plot_effects as plot_effects
    from fairopt.report.html import write_report as write_report
    from fairopt.report.plots import (
        plot_convergence as plot_convergence,
        plot_frontier as plot_frontier,
        plot_groups as plot_groups,
        plot_tuning as plot_tuning,
    )
    from fairopt.report.race import plot_profile as plot_profile, plot_scaling as plot_scaling
    from fairopt.report.rates import plot_calibration as plot_calibration
    from fairopt.verification import Verification as Verification, verify as verify

#: The public names, by the module that defines them.
_HOMES = {
    "analysis.additive.fitting": "fit",
    "analysis.additive.repairing": "repair",
    "regression.additive": "AdditiveSolution",
    "regression.repaired": "RepairedSolution",
    "analysis.audit": "Audit audit",
    "analysis.compare": "Comparison HeldOut compare",
    "analysis.frontier": "Frontier frontier",
    "analysis.race": "Race",
    "analysis.tune": "tune",
    "verification": "Verification verify",
    "columns.problem": "FairColumnSelection",
    "columns.solution": "ColumnSolution",
    "model.losses": "Huber Loss Lp Norm Quantile RowSum Tweedie",
    "optim.problem": "Problem Solver",
    "optim.search": "Search Step",
    "optim.solution": "Interrupted Solution Status",
    "data.grouped": "GroupedData",
    "encoding.reading": "read",
    "errors": "FairoptWarning InfeasibleCapError InputError LimitWarning SolverError",
    "estimators.additive": "FairAdditiveClassifier FairAdditiveRegressor",
    "estimators.classifier": "FairClassifier",
    "estimators.regressor": "FairRegressor FairRegressorCV",
    "estimators.scoring": "worst_group_scorer",
    "estimators.transformers": "FairFeatureSelector FairPCA",
    "files.benchmarking": "bench",
    "files.models": "load save",
    "files.problems": "load_problem",
    "lowrank.problem": "FairLowRank",
    "lowrank.solution": "LowRankSolution",
    "regression.problem": "FairRegression",
    "regression.solution": "LogisticSolution RegressionSolution",
    "report.effects": "plot_effects",
    "report.html": "write_report",
    "report.plots": "plot_convergence plot_frontier plot_groups plot_tuning",
    "report.rates": "plot_calibration",
    "report.race": "plot_profile plot_scaling",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "datasets"]
