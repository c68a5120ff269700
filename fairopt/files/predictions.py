"""Applying a saved model to a table, a chunk at a time."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fairopt.columns.solution import ColumnSolution
from fairopt.data.arrays import to_dense
from fairopt.data.sources.local import Streamed
from fairopt.data.types import Array, Matrix
from fairopt.encoding.encoder import Averaged, Encoding, check_unseen, report_averaged
from fairopt.encoding.reading import counted_passes
from fairopt.encoding.roles import Columns, Roles, split_columns
from fairopt.errors import InputError, Message, Option, OptionError, warn
from fairopt.grid import csv_text, inert
from fairopt.lowrank.solution import LowRankSolution
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.repaired import RepairedSolution
from fairopt.regression.solution import LogisticSolution
from fairopt.tables.cells import Chunk, Dialect, as_text, check_repeats, folded
from fairopt.tables.numbers import looks_numeric

MISSING_ADVICE: Message = (
    "Fill it in, or give such rows an empty result with ",
    Option("missing", "drop"),
    ".",
)


def predict_table(
    solution: Any,
    name: str,
    dialect: Dialect,
    keep: Sequence[str] = (),
    missing: str = "error",
    unseen: str = "error",
    *,
    threshold: float | None = None,
    prediction: str | None = None,
    explain: bool = False,
) -> Iterator[Any]:
    """Arrow tables with one row for each row of the file, and the `keep` columns copied first.

    Parameters
    ----------
    solution, name
        The model, and the file or folder.
    dialect : Dialect
        What it leaves open is as in the training table.
    missing : {"error", "drop", "impute"}
        "drop" gives an incomplete row an empty result, unless the model imputes what it misses.
    unseen : str
        As in `fairopt.read`.
    threshold : float, optional
        It takes the place of a classifier's own.
    prediction : str, optional
        For a repaired model, the column of the old model's output. By default, as in training.
    explain : bool
        For an additive model, add the terms of each row's score.
    """
    check_unseen(unseen)
    _check_options(solution, threshold, prediction, explain)
    if threshold is not None:
        solution = replace(solution, threshold=threshold)
    encoding = _encoding_in_use(solution)
    if missing == "impute" and not encoding.imputes:
        fitted_with = "The model was not fitted with ", Option("missing", "impute")
        raise OptionError(*fitted_with, ", so it has no values to fill in.")
    if isinstance(solution, RepairedSolution):
        prediction = prediction or solution.prediction
    roles = Roles(prediction=prediction).with_defaults(dialect)
    table = encoding.open(name, roles, name)
    if prediction is not None and folded(prediction) not in map(folded, table.names):
        raise OptionError(
            f"A repaired model needs the old model's output, and {name} has no column "
            f"{prediction!r}. Name that column with ",
            Option("prediction"),
            ".",
        )
    copied = split_columns(keep, table.names)
    chunks = counted_passes(table, name)
    columns, _ = encoding.find_columns(table, Streamed(chunks), roles)
    required = columns.never_imputed if encoding.imputes else columns.used
    n_empty = 0
    averaged: Averaged = Counter()
    for chunk in chunks():
        complete = ~columns.missing_mask(
            chunk, required, None if missing == "drop" else MISSING_ADVICE
        )
        X = encoding.matrix([encoding.pieces(chunk, columns, complete, unseen)])
        inputs = [X] if prediction is None else [X, _old_output(solution, chunk, columns, complete)]
        results = _apply(solution, encoding, *inputs)
        if explain:
            terms = solution.explain(*inputs)
            results |= {f"term_{each}": values.to_numpy() for each, values in terms.items()}
        check_repeats([*copied, *results], "With the columns that are kept, the output")
        if encoding.imputes or unseen == "average":
            averaged += encoding.averaged(chunk, columns, complete)
        n_empty += int((~complete).sum())
        _warn_about_empty_rows(chunk)
        positions = pa.array(np.cumsum(complete) - 1, mask=~complete)
        output = {each: as_text(chunk.as_written(each)) for each in copied}
        output |= {each: pa.array(values).take(positions) for each, values in results.items()}
        yield pa.table(output)
    report_averaged(averaged)
    if n_empty:
        warn(f"Rows that miss a value have an empty result: {n_empty} in all.")


def _check_options(
    solution: Any, threshold: float | None, prediction: str | None, explain: bool
) -> None:
    if threshold is not None and not isinstance(solution, LogisticSolution):
        raise OptionError(Option("threshold"), " is for a model of two classes.")
    if prediction is not None and not isinstance(solution, RepairedSolution):
        raise OptionError(Option("prediction"), " is for a model from `fairopt repair`.")
    if explain and not isinstance(solution, AdditiveSolution):
        raise OptionError(Option("explain"), " is for a model from `fairopt fit` or `repair`.")


def _encoding_in_use(solution: Any) -> Encoding:
    """The model's encoding, with only those of its columns that the results depend on."""
    names = solution.feature_names
    needs_none = isinstance(solution, RepairedSolution) and solution.basis.span == 1
    if names is None and not needs_none:
        raise InputError(
            "The model has no column names to match. Fit it on a data frame, or pass feature_names."
        )
    classes = getattr(solution, "classes", None)
    encoding: Encoding = solution.encoding or Encoding.of_numbers(names or (), classes)
    if needs_none:
        return replace(encoding, features=())
    if not isinstance(solution, ColumnSolution):
        return encoding
    chosen = set(solution.column_names or ())
    features = [feature for feature in encoding.features if chosen.intersection(feature.names)]
    return replace(encoding, features=tuple(features))


def _old_output(solution: RepairedSolution, chunk: Chunk, columns: Columns, keep: Array) -> Any:
    """The old model's output in the rows of a mask. A number out of range is named by its cell."""
    name = str(columns.prediction)
    if columns.parsers[name].is_numeric:
        values, (low, high) = columns.numbers(chunk, name), solution.link.range
        classes = columns.classes or ()
        is_class = np.isin(values, [each for each in classes if isinstance(each, int | float)])
        if (outside := keep & ~is_class & ((values < low) | (values > high))).any():
            raise InputError(
                f"{chunk.first(name, outside)}, but the old model's output must be from {low:g} "
                f"to {high:g}."
            )
    return columns.predictions(chunk, keep)


def _apply(solution: Any, encoding: Encoding, X: Matrix, *old: Array) -> dict[str, Array]:
    """The output's columns, by name. `old` is what a repaired model takes after the rows."""
    if isinstance(solution, ColumnSolution):
        names = solution.column_names or []
        values = to_dense(X[:, [*map(encoding.names.index, names)]])
    elif isinstance(solution, LowRankSolution):
        values = solution.transform(X)
        names = [f"component_{j + 1}" for j in range(solution.rank)]
    elif hasattr(solution, "predict_proba"):
        probability = solution.predict_proba(X, *old)[:, 1]
        return {"probability": probability, "class": solution.predict_class(X, *old)}
    elif solution.coef.ndim == 1:
        return {"prediction": solution.predict(X, *old)}
    else:
        values = solution.predict(X)
        names = [f"prediction_{j + 1}" for j in range(values.shape[1])]
    return dict(zip(names, values.T, strict=True))


def _warn_about_empty_rows(chunk: Chunk) -> None:
    if (jumps := np.diff(chunk.rows) > 1).any():
        row = chunk.rows[jumps.argmax()] + 1
        warn(f"{chunk.source}: empty rows, the first of them row {row}, get no result.")


def write_tables(tables: Iterator[Any], file: IO[bytes], suffix: str) -> None:
    """Write Arrow tables as Parquet, tab-separated or comma-separated text, by the suffix."""
    first = next(tables)
    tables = itertools.chain([first], tables)
    if suffix in (".parquet", ".pq"):
        with pq.ParquetWriter(file, first.schema) as writer:
            for table in tables:
                writer.write_table(table)
        return
    delimiter = "\t" if suffix == ".tsv" else ","
    file.write(csv_text([map(inert, first.column_names)], delimiter).encode())
    for table in tables:
        columns = [map(_exported, column.to_pylist()) for column in table.columns]
        file.write(csv_text(zip(*columns, strict=True), delimiter).encode())


def _exported(cell: Any) -> Any:
    """A cell that no spreadsheet would run as a formula. A negative number stays a number."""
    return cell if inert(cell) is cell or looks_numeric(cell) else inert(cell)
