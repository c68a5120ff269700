"""A raw table as the rows to verify on. It is read as the model's training table was."""

from __future__ import annotations

import os
from dataclasses import fields
from typing import Any

from fairopt.data.grouped import GroupedData
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.loading import reload_data
from fairopt.encoding.roles import Roles
from fairopt.errors import InputError, quietly
from fairopt.tables.cells import Dialect
from fairopt.tables.messages import Option, OptionError
from fairopt.tables.opening import open_table
from fairopt.verification.rows import OtherData


def records_its_table(solution: Any) -> bool:
    """Whether the solution knows its table's target, groups and other options for reading."""
    return solution.encoding is not None and solution.encoding.roles is not None


def training_rows(solution: Any, table: Any, **stated: Any) -> GroupedData:
    """Read a file or a data frame. `stated` are options for reading, over the model's own."""
    encoding = solution.encoding or _numeric_encoding(solution)
    if not records_its_table(solution):
        _check_stated(solution, stated)
        stated["classify"] = hasattr(solution, "classes") or None
    try:
        return reload_data(table, encoding, **stated)
    except InputError as error:
        # The training table could be read in this way, so a table that cannot is another one.
        if stated or _asks_about_layout(error) or not _is_a_table(table, encoding.roles):
            raise
        raise OtherData(str(error).rstrip(".")) from None


def _numeric_encoding(solution: Any) -> Encoding:
    if solution.feature_names is None:
        raise InputError(
            "The model has no column names to match. Check it in Python, with fairopt.verify."
        )
    return Encoding.of_numbers(solution.feature_names, getattr(solution, "classes", None))


def _check_stated(solution: Any, stated: dict[str, Any]) -> None:
    for name in ["groups", "target"] if hasattr(solution, "coef") else ["groups"]:
        if name not in stated:
            raise OptionError(
                "The model does not record how its table was read. Give ", Option(name), " again."
            )


def _asks_about_layout(error: InputError) -> bool:
    """Whether these may be the training rows after all, in a file that needs an option."""
    layout = {field.name for field in fields(Dialect)}
    return any(isinstance(part, Option) and part.name in layout for part in error.args)


def _is_a_table(table: Any, roles: Roles | None) -> bool:
    if not isinstance(table, str | os.PathLike):
        return True
    try:
        with quietly():
            open_table(os.fspath(table), (), roles or Roles())
    except InputError:
        return False
    return True
