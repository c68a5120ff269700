"""Applying a saved model to a table, a chunk at a time."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fairopt.columns.solution import ColumnSolution
from fairopt.core.grid import inert
from fairopt.data.block import to_dense
from fairopt.data.sources.streaming import Streamed
from fairopt.encoding.features import Encoding, Feature, gaps
from fairopt.encoding.roles import split_columns
from fairopt.encoding.survey import decimal_marks, merge_surveys, survey
from fairopt.errors import InputError, warn
from fairopt.lowrank.solution import LowRankSolution
from fairopt.tables.cells import Chunk, Dialect, as_text, check_repeats, find_column
from fairopt.tables.numbers import looks_numeric
from fairopt.tables.opening import open_table

ADVICE = " Fill it in, or give such rows an empty result with --missing drop."


def _needed(solution: Any) -> Encoding:
    if solution.feature_names is None:
        raise InputError(
            "The model has no column names to match. Fit it on a data frame, or pass feature_names."
        )
    features = (
        solution.encoding.features if solution.encoding else map(Feature, solution.feature_names)
    )
    if isinstance(solution, ColumnSolution):
        features = (f for f in features if set(f.names) & set(solution.column_names or ()))
    return Encoding(tuple(features))


def _apply(solution: Any, encoding: Encoding, X: Any) -> dict[str, Any]:
    if isinstance(solution, ColumnSolution):
        names = solution.column_names or []
        values = to_dense(X[:, [encoding.names.index(name) for name in names]])
    elif isinstance(solution, LowRankSolution):
        names, values = [f"component_{j + 1}" for j in range(solution.rank)], solution.transform(X)
    elif solution.coef.ndim == 1:
        names, values = ["prediction"], solution.predict(X)[:, None]
    else:
        values = solution.predict(X)
        names = [f"prediction_{j + 1}" for j in range(values.shape[1])]
    return dict(zip(names, values.T, strict=True))


def predict_table(
    solution: Any, name: str, dialect: Dialect, keep: Sequence[str] = (), drop_missing: bool = False
) -> Iterator[Any]:
    """Arrow tables with one row for each row of the file, and the `keep` columns copied first."""
    encoding = _needed(solution)
    wanted = [feature.column for feature in encoding.features]
    table = open_table(name, wanted, dialect)
    found, kept = (
        {each: find_column(each, table.names) for each in wanted},
        split_columns(keep, table.names),
    )

    def chunks() -> Iterator[Chunk]:
        for chunk in table.chunks():
            yield chunk._replace(
                columns=chunk.columns | {new: chunk.columns[old] for new, old in found.items()}
            )

    tallies = Streamed(chunks).fold(partial(survey, encoding.numeric), merge_surveys)
    marks, empty = decimal_marks(tallies, dialect.decimal, table.decimal), 0
    for chunk in chunks():
        lacking = gaps(chunk, wanted, marks, None if drop_missing else ADVICE)
        results = _apply(solution, encoding, encoding.matrix(chunk.only(~lacking), marks))
        check_repeats([*kept, *results], "With --keep, the output")
        spread = pa.array(np.cumsum(~lacking) - 1, mask=lacking)
        empty += int(lacking.sum())
        if (jumps := np.diff(chunk.rows) > 1).any():
            row = chunk.rows[jumps.argmax()] + 1
            warn(f"{chunk.source}: empty rows, the first of them row {row}, get no result.")
        columns = {each: as_text(chunk.columns[each]) for each in kept}
        yield pa.table(
            columns | {each: pa.array(values).take(spread) for each, values in results.items()}
        )
    if empty:
        warn(f"Rows that miss a value have an empty result: {empty} in all.")


def write_tables(tables: Iterator[Any], file: IO[bytes], suffix: str) -> None:
    """As Parquet, tab-separated or comma-separated text, by the suffix."""
    first = next(tables)
    if suffix in (".parquet", ".pq"):
        with pq.ParquetWriter(file, first.schema) as writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)
        return

    def write(rows: Any) -> None:
        text = io.StringIO()
        csv.writer(
            text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n"
        ).writerows(rows)
        file.write(text.getvalue().encode())

    write([map(inert, first.column_names)])
    for table in itertools.chain([first], tables):
        write(zip(*(map(_exported, column.to_pylist()) for column in table.columns), strict=True))


def _exported(cell: Any) -> Any:
    return cell if inert(cell) is cell or looks_numeric(cell) else inert(cell)
