"""`fairopt.read`: grouped data from a data frame or a file."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.loading import load_data, without_dialect
from fairopt.encoding.roles import Roles
from fairopt.errors import InputError, keeps_warnings

Name: TypeAlias = str | int
Names: TypeAlias = Name | Iterable[Name] | None


@keeps_warnings
def read(
    source: Any,
    target: Name | None = None,
    groups: Names = None,
    *,
    features: Names = None,
    drop: Names = None,
    categorical: Names = None,
    weight: Name | None = None,
    prediction: Name | None = None,
    missing: str | None = None,
    na_is_label: bool | None = None,
    classify: bool | None = None,
    positive: str | float | None = None,
    standardize: bool = False,
    overlapping: bool | None = None,
    like: Any = None,
    unseen: str = "error",
    sheet: Name | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    skip_footer: int | None = None,
) -> GroupedData:
    """Turn a table with text, dates and gaps into grouped data, as the command line does.

    Text and categorical columns become one indicator for each category. The encoding travels with
    the data and with each solution, so `predict` and `transform` take raw data frames, also after
    `save` and `load`.

    Parameters
    ----------
    source : pandas, polars or pyarrow table, or path
        A path names a file or a folder of files. The manual's page on tables lists the formats.
    target : str, optional
        The column to predict.
    groups : str or list of str
        The columns of group labels. "age:40,60" cuts a number into three bins. Labels are text.
    features : str or list of str, optional
        The only columns to use as features. By default they are all those with no other role,
        except for row indexes and text that hardly repeats.
    drop : str or list of str, optional
        Columns to leave out.
    categorical : str or list of str, optional
        Columns that hold categories, even if they look like numbers or timestamps.
    weight : str, optional
        A column of row weights.
    prediction : str, optional
        A column of some model's predictions. It is no feature, and its values in the rows that
        are kept are in ``data.source.predictions``, ready for `audit`. They are numbers, or the
        names of the target's classes. A table with predictions need have no features.
    missing : {"error", "drop", "impute"}, default "error"
        "drop" leaves out each row with a gap. "impute" fills a number with its median and adds a
        column that marks the gaps, and makes missing text a category. It still drops a row that
        lacks its target, label or weight. ``data.source`` counts both by group.
    na_is_label : bool, default False
        Read a word such as "NA" as a category, even if the table's numbers use it for a gap.
    classify : bool, optional
        Whether the target's two values are classes. They then become 0 and 1, in sorted order,
        and ``data.classes`` names them. By default two words are classes, and numbers are not.
    positive : str, number or bool, optional
        The class that becomes 1, and whose probability a model gives. ``data.classes`` is then
        (negative, positive). It implies `classify`.
    standardize : bool, default False
        Give the numeric features mean 0 and variance 1.
    overlapping : bool, default False
        Make each value of each group column a group, in place of their combinations.
    like : GroupedData or Solution, optional
        Encode the table as the training table of this was: with the same features, categories,
        medians and scales. Its target, groups and other roles become the defaults.
    unseen : {"error", "average"}, default "error"
        With `like`, what a category means that training did not have. "average" gives it the
        mean effect of the categories over the training rows.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1.
    encoding, delimiter, decimal : str, optional
        A file's code page, separator and decimal mark, where detection fails.
    header_row : int, optional
        The row of column names, from 1. With 0 there is none, and the columns are 1, 2, ...
    skip_footer : int, optional
        The number of last rows to leave out.

    Returns
    -------
    GroupedData
        With `encoding`, `source` and `classes` set. A file too large for memory is streamed.

    Raises
    ------
    InputError
        If a cell cannot be read, or could be read in two ways. The message names it.

    Examples
    --------
    >>> import fairopt as fo, pandas as pd
    >>> frame = pd.DataFrame({
    ...     "pay": [30, 42, 38, 55, 47, 61], "sex": list("fmfmfm"),
    ...     "years": [1, 4, None, 9, 6, 12], "job": ["desk", "field"] * 2 + ["field", "desk"],
    ... })
    >>> data = fo.read(frame, target="pay", groups=["sex"], missing="impute")
    >>> data.feature_names
    ('years', 'years=(missing)', 'job=desk', 'job=field')
    >>> data.source.by_group["f"]
    RowCounts(read=3, dropped=0, imputed=1)
    """
    stated = {
        "groups": _names("groups", groups),
        "features": _names("features", features),
        "drop": _names("drop", drop),
        "categorical": _names("categorical", categorical),
        "target": _name("target", target),
        "weight": _name("weight", weight),
        "prediction": _name("prediction", prediction),
        "missing": _text("missing", missing),
        "na_is_label": _flag("na_is_label", na_is_label),
        "classify": _flag("classify", classify),
        "positive": _value("positive", positive),
        "standardize": _flag("standardize", standardize) or None,
        "overlapping": _flag("overlapping", overlapping),
        "sheet": _name("sheet", sheet),
        "encoding": _text("encoding", encoding),
        "delimiter": _text("delimiter", delimiter),
        "decimal": _text("decimal", decimal),
        "header_row": _count("header_row", header_row),
        "skip_footer": _count("skip_footer", skip_footer),
    }
    options: dict[str, Any] = {name: value for name, value in stated.items() if value is not None}
    trained = None if like is None else _encoding_of(like, options)
    defaults = without_dialect(trained.roles) if trained and trained.roles else Roles(classify=None)
    roles = replace(defaults, **options)
    return load_data(source, roles, keep_rows=True, encoding=trained, unseen=unseen)


def _encoding_of(like: Any, options: Iterable[str]) -> Encoding:
    encoding = getattr(like, "encoding", None)
    if not isinstance(encoding, Encoding):
        raise InputError(
            "like= takes data that were read from a table, or a solution for such data."
        )
    for option in ("features", "drop", "categorical", "classify", "standardize"):
        if option in options:
            raise InputError(f"{option}= cannot be set with like=, which settles it.")
    return encoding


def _name(option: str, value: Any) -> str | None:
    if not isinstance(value, str | numbers.Integral | None) or isinstance(value, bool):
        raise InputError(f"{option}= takes a name; got {type(value).__name__}.")
    return None if value is None else str(value)


def _names(option: str, value: Any) -> list[str] | None:
    if value is None:
        return None
    several = isinstance(value, Iterable) and not isinstance(value, str)
    names = [str(_name(option, each)) for each in (value if several else [value])]
    if hasattr(value, "shape") and len(set(names)) < len(names):
        raise InputError(f"{option}= takes the names of columns, not a column's values.")
    return names


def _value(option: str, value: Any) -> str | None:
    """A cell's value as a file would spell it."""
    if not isinstance(value, str | numbers.Real | np.bool_ | None):
        raise InputError(f"{option}= takes text or a number; got {value!r}.")
    return None if value is None else str(value)


def _text(option: str, value: Any) -> str | None:
    if not isinstance(value, str | None):
        raise InputError(f"{option}= takes text; got {value!r}.")
    return value


def _flag(option: str, value: Any) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise InputError(f"{option}= takes True or False; got {value!r}.")
    return None if value is None else bool(value)


def _count(option: str, value: Any) -> int | None:
    if not isinstance(value, numbers.Integral | None) or isinstance(value, bool):
        raise InputError(f"{option}= takes a whole number; got {value!r}.")
    return None if value is None else int(value)
