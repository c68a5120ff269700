"""Modules that have moved, under the names that released pickles, manuals and examples use."""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

_LOSSES = {name: f"model.losses:{name}" for name in ("Huber", "Lp", "Quantile")}

#: For each former module, its names and where they are now.
FORMER_MODULES: Mapping[str, Mapping[str, str]] = {
    "core": {},
    "core.losses": _LOSSES,
    "core.losses.norms": _LOSSES,
    "core.losses.residual": _LOSSES,
    "core.problem": {"Solver": "optim.problem:Solver"},
    "core.search": {"Step": "optim.search:Step"},
    "core.solution": {"Status": "optim.solution:Status"},
    "data.schema": {"Schema": "data.block:Schema"},
    "data.summary.cells": {"Cell": "data.summary:Cell", "Summary": "data.summary:Summary"},
    "encoding.features": {"Feature": "encoding.feature_kinds:PickledFeature"},
    "estimators.tuned": {"FairRegressorCV": "estimators.regressor:FairRegressorCV"},
    "files.encoding": {
        "Encoding": "encoding.encoder:Encoding",
        "Feature": "encoding.feature_kinds:PickledFeature",
    },
    "lowrank.bicriteria": {
        "Plan": "lowrank.solvers.bicriteria:SketchSizes",
        "factor": "lowrank.solvers.bicriteria:right_factor",
        "sketch": "lowrank.solvers.bicriteria:sketch",
    },
    "lowrank.space": {"Space": "lowrank.program:LowRankProgram"},
}


def register_former_modules() -> None:
    """Make each former module importable. Nothing is loaded until one of its names is used."""
    for former, homes in FORMER_MODULES.items():
        name = f"fairopt.{former}"
        sys.modules[name] = _stand_in(name, homes)


def _stand_in(module_name: str, homes: Mapping[str, str]) -> ModuleType:
    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
        return pkgutil.resolve_name(f"fairopt.{homes[name]}")

    module = ModuleType(module_name)
    vars(module)["__getattr__"] = find
    return module
