"""Saved models: versioned JSON that holds the model, its certificate and its encoding.

A solution is a dataclass, and each of its fields is stored under its name. To save a new class of
solution, add it to `KINDS`, and its new fields to `FIELDS`. A file can hold anything, so each field
is checked as it is read.
"""

from __future__ import annotations

import dataclasses
import json
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fairopt.arguments import check_version
from fairopt.columns.solution import ColumnSolution
from fairopt.data.atomic import replacing
from fairopt.data.plain import (
    plain,
    read_array,
    read_label,
    read_number,
    read_number_or_array,
    write_label,
)
from fairopt.data.types import Label
from fairopt.encoding import encoder
from fairopt.encoding.encoder import Encoding
from fairopt.errors import InputError, unknown
from fairopt.lowrank.solution import CentredSolution, Leaf, LowRankSolution, Proof, Split
from fairopt.model.basis import Basis, Curve
from fairopt.model.links import Link
from fairopt.model.losses.logistic import check_threshold
from fairopt.optim.search import Step
from fairopt.optim.solution import Solution, Status
from fairopt.regression.additive import AdditiveLogisticSolution, AdditiveSolution, Profile
from fairopt.regression.repaired import RepairedLogisticSolution, RepairedSolution
from fairopt.regression.solution import LogisticSolution, RegressionSolution
from fairopt.tables.decoding import read_text

FORMAT = "fairopt-model"
NEWEST_VERSION = 3
#: `--json` leaves out the fields that are long, and adds these properties.
UNPRINTED_FIELDS = ("history", "encoding", "definition", "proof", "basis", "profiles")
PRINTED_PROPERTIES = ("worst", "rank", "column_names")


class Field(NamedTuple):
    """How a field of a solution is stored."""

    #: It raises KeyError, TypeError or ValueError if the file is damaged.
    read: Callable[[Any], Any]
    write: Callable[[Any], Any] = plain
    #: A dict by label is stored as a list in the order of "labels". The above are for one entry.
    by_group: bool = False
    #: Whether it may be null.
    optional: bool = False
    #: The version that first read it. After the first, it is stored only if it is not the default.
    since: int = 1


class Kind(NamedTuple):
    """A class of solution that can be saved."""

    solution_type: type[Solution]
    #: Whether the sizes of a loaded solution's parts agree.
    is_consistent: Callable[[Any], bool]
    #: The version that first read it.
    since: int = 1


def _has_features(solution: Solution, n_features: int) -> bool:
    names = solution.feature_names
    if solution.encoding is not None and tuple(solution.encoding.names) != names:  # type: ignore[attr-defined]
        return False
    return names is None or len(names) == n_features


def _is_linear_model(solution: RegressionSolution) -> bool:
    coef, specification = solution.coef, solution.specification
    return (
        coef.ndim in (1, 2)
        and np.shape(solution.intercept) == coef.shape[1:]
        and np.shape(specification.ridge) in ((), coef.shape[:1])
        and np.shape(np.array(specification.bounds, float)) in ((), (2, coef.size))
        and _has_features(solution, len(coef))
    )


def _is_additive(solution: AdditiveSolution) -> bool:
    basis = solution.basis
    terms = basis.terms[:-1] if isinstance(solution, RepairedSolution) else basis.terms
    points = [term.grid().shape[0] for term in basis.terms] + [0] * len(basis.pairs)
    if solution.coef.shape != (basis.width,) or not _is_linear_model(solution.linear()):
        return False
    if not basis.terms or [len(each.errors) for each in solution.profiles] != points:
        return False
    if not terms:  # a repair that kept the old model reads no feature
        return True
    if isinstance(solution.encoding, Encoding):
        features = [(f.column, f.width, f.levels is None) for f in solution.encoding.features]
        if features != [(term.name, term.span, isinstance(term, Curve)) for term in terms]:
            return False
    return _has_features(solution, sum(term.span for term in terms))


def _is_centred(solution: CentredSolution) -> bool:
    d = len(solution.mean)
    means = [solution.mean, *(solution.group_means or {}).values()]
    return all(mean.shape == (d,) for mean in means) and _has_features(solution, d)


def _is_subspace(solution: LowRankSolution) -> bool:
    return _is_centred(solution) and solution.components.shape[1:] == solution.mean.shape


def _is_selection(solution: ColumnSolution) -> bool:
    columns, d = solution.columns, len(solution.mean)
    shapes = {each.shape for each in solution.coefficients.values()}
    in_range = all(0 <= column < d for column in columns)
    return _is_centred(solution) and shapes == {(len(columns), d)} and in_range


def _read_profiles(stored: Any) -> tuple[Profile, ...]:
    return tuple(Profile(read_number(m), read_number(s), read_array(e)) for m, s, e in stored)


def _read_classes(stored: Any) -> tuple[Label, Label]:
    first, second = map(read_label, stored)
    return first, second


def _write_proof(proof: Proof) -> Any:
    return plain(proof._asdict() | {"nodes": [node._asdict() for node in proof.nodes]})


def _read_proof(stored: Any) -> Proof:
    def read_node(node: Any) -> Split | Leaf:
        if "at" not in node:
            return Leaf(read_array(node["weights"]), read_array(node["multipliers"]))
        row, column = operator.index(node["row"]), operator.index(node["column"])
        return Split(row, column, read_number(node["at"]))

    taken = [*map(operator.index, stored["taken"])]
    return Proof(
        np.atleast_2d(read_array(stored["axes"])), taken, [*map(read_node, stored["nodes"])]
    )


#: A subclass comes before its base, so that the first match is a solution's own kind.
KINDS: dict[str, Kind] = {
    "repaired-logistic": Kind(RepairedLogisticSolution, _is_additive, since=3),
    "repaired": Kind(RepairedSolution, _is_additive, since=3),
    "additive-logistic": Kind(AdditiveLogisticSolution, _is_additive, since=3),
    "additive": Kind(AdditiveSolution, _is_additive, since=3),
    "logistic": Kind(LogisticSolution, _is_linear_model, since=2),
    "regression": Kind(RegressionSolution, _is_linear_model),
    "lowrank": Kind(LowRankSolution, _is_subspace),
    "columns": Kind(ColumnSolution, _is_selection),
}

#: Every field but "encoding", which `encoder` spreads over several keys.
FIELDS: dict[str, Field] = {
    **dict.fromkeys(("value", "lower_bound", "gap", "overall", "seconds"), Field(read_number)),
    **dict.fromkeys(("coef", "components", "mean"), Field(read_array)),
    **dict.fromkeys(("solver", "objective", "loss"), Field(str)),
    "status": Field(Status),
    "iterations": Field(int),
    "history": Field(lambda steps: tuple(Step(*step) for step in steps)),
    "info": Field(dict),
    "definition": Field(dict, optional=True),
    "feature_names": Field(lambda names: tuple(map(str, names)), optional=True),
    "group_losses": Field(read_number, by_group=True),
    "group_weights": Field(read_number, by_group=True, optional=True),
    "group_means": Field(read_array, by_group=True, optional=True),
    "intercept": Field(read_number_or_array),
    "link": Field(Link, since=3),
    "classes": Field(_read_classes, write_label),
    "threshold": Field(check_threshold, since=3),
    "proof": Field(_read_proof, _write_proof, since=3),
    "basis": Field(Basis.from_json, Basis.to_json),
    "profiles": Field(_read_profiles),
    "mean_losses": Field(read_number, by_group=True),
    "columns": Field(lambda columns: [*map(operator.index, columns)]),
    "coefficients": Field(read_array, by_group=True),
}


def save(solution: Any, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, with its certificate and all that `verify` needs to check it.

    The file holds no row of the data, and no code.

    Parameters
    ----------
    solution : Solution
        A fitted estimator stands for its ``solution_``.
    path : str or path
        The file, which is replaced whole or not at all.
    """
    entries = _document(getattr(solution, "solution_", solution)).items()
    lines = (f" {json.dumps(key)}: {json.dumps(item, allow_nan=False)}" for key, item in entries)
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with replacing(path) as file:
        file.write(text.encode())


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved model. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path
        A file from `save` or from ``--save``, of any version up to this release's.

    Returns
    -------
    Solution
        The solution as it was saved, of its own class.
    """
    try:
        document = json.loads(read_text(Path(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a saved model: it is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved model. Make one with --save or fairopt.save.")
    try:
        check_version(document.get("version"), NEWEST_VERSION)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _read_solution(document, str(path))


def attributes(solution: Solution) -> dict[str, Any]:
    """What the command line prints as JSON."""
    fields = [field.name for field in dataclasses.fields(solution)]
    names = [name for name in (*fields, *PRINTED_PROPERTIES) if name not in UNPRINTED_FIELDS]
    return {name: plain(getattr(solution, name)) for name in names if hasattr(solution, name)}


def _document(solution: Any) -> dict[str, Any]:
    """A file's keys. Its version is the lowest whose readers get everything in it right."""
    kinds = [name for name, kind in KINDS.items() if isinstance(solution, kind.solution_type)]
    if not kinds:
        raise InputError(f"save takes a solution and then a path; got {type(solution).__name__}.")
    labels = list(solution.group_losses)
    versions = [
        KINDS[kinds[0]].since,
        encoder.format_version(solution.encoding),
        3 if solution.objective == "variance" else 1,
        3 if isinstance(solution.specification.ridge, list) else 1,
    ]
    stored: dict[str, Any] = {"kind": kinds[0], "labels": [*map(write_label, labels)]}
    for each in dataclasses.fields(KINDS[kinds[0]].solution_type):
        value = getattr(solution, each.name)
        if each.name == "encoding":
            stored |= encoder.to_json(value)
            continue
        field = FIELDS[each.name]
        if field.since > 1 and value == each.default:
            continue
        versions.append(field.since)
        if field.by_group and value is not None:
            stored[each.name] = [field.write(value[label]) for label in labels]
        else:
            stored[each.name] = None if value is None else field.write(value)
    return {"format": FORMAT, "version": max(versions), **stored}


def _read_solution(document: dict[str, Any], file: str) -> Solution:
    """The solution in a saved model. `file` names it in an error."""
    with _reading("kind", file):
        if document["kind"] not in KINDS:
            raise unknown("kind", document["kind"], KINDS)
        kind = KINDS[document["kind"]]
    with _reading("labels", file):
        labels = [*map(read_label, document["labels"])]
        if not 0 < len(labels) == len(set(labels)):
            raise ValueError("each group must have a label of its own")
    document.setdefault("definition", None)  # 0.1.0 wrote none
    values = {}
    for each in dataclasses.fields(kind.solution_type):
        with _reading(each.name, file):
            values[each.name] = _read_field(document, each, labels)
    solution = kind.solution_type(**values)
    with _reading("definition", file):
        mixture = solution.specification.mixture
        if mixture is not None and len(mixture) != len(labels) + 1:
            raise ValueError("the mixture needs a weight for each group, and one for all rows")
    with _reading("model", file):
        if not kind.is_consistent(solution):
            raise ValueError("the sizes of its parts disagree")
    return solution


def _read_field(
    document: dict[str, Any], wanted: dataclasses.Field[Any], labels: Sequence[Label]
) -> Any:
    if wanted.name == "encoding":
        return encoder.from_json(document)
    field = FIELDS[wanted.name]
    has_default = wanted.default is not dataclasses.MISSING
    if field.since > 1 and has_default and wanted.name not in document:
        return wanted.default
    stored = document[wanted.name]
    if stored is None and field.optional:
        return None
    if field.by_group:
        return dict(zip(labels, map(field.read, stored), strict=True))
    return field.read(stored)


@contextmanager
def _reading(name: str, file: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = (
            f"there is no key {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        )
        raise InputError(f"{file} is damaged: its {name!r} is absent or wrong ({cause}).") from None
