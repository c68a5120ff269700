"""`fairopt.read`: grouped data from a data frame or a file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

from fairopt.data.grouped import GroupedData
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.loading import load_data, without_dialect
from fairopt.encoding.roles import Roles, checked_options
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
    na_values: str | float | Iterable[str | float] | None = None,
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
    skip_rows: int | None = None,
    header_row: int | None = None,
    skip_footer: int | None = None,
) -> GroupedData:
    """Turn a table with text, dates and missing values into grouped data.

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
        "drop" leaves out each incomplete row. "impute" fills a number with its median and adds a
        column that marks those rows, and makes missing text a category. It still drops a row that
        lacks its target, label or weight. ``data.source`` counts both by group.
    na_values : str, number or list of them, optional
        More cells that mean a missing value, in any column, such as "refused" or -999. Text must
        match exactly, and a number matches in any spelling.
    na_is_label : bool, default False
        Read a word such as "NA" as a category, even if it is missing among the table's numbers.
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
        medians and scales. Its target, groups, layout and other options become the defaults.
    unseen : {"error", "average"}, default "error"
        With `like`, what a category means that training did not have. "average" gives it the
        mean effect of the categories over the training rows.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1.
    encoding, delimiter, decimal : str, optional
        A file's code page, separator and decimal mark, where detection fails.
    skip_rows : int, optional
        The number of first rows to leave out, such as titles.
    header_row : int, optional
        The row of column names, from 1 after `skip_rows`. With 0 there is none, and the columns
        are 1, 2, ...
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
        "groups": groups,
        "features": features,
        "drop": drop,
        "categorical": categorical,
        "target": target,
        "weight": weight,
        "prediction": prediction,
        "missing": missing,
        "na_values": na_values,
        "na_is_label": na_is_label,
        "classify": classify,
        "positive": positive,
        "standardize": None if standardize is False else standardize,
        "overlapping": overlapping,
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "skip_rows": skip_rows,
        "header_row": header_row,
        "skip_footer": skip_footer,
    }
    options = checked_options(stated)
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
