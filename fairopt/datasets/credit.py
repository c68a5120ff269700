"""The paper's data set."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from fairopt.errors import InputError, listing

OPENML_ID = 42477
COLUMNS = [
    *("LIMIT_BAL", "SEX", "EDUCATION", "MARRIAGE", "AGE"),
    *(f"{name}{month}" for name in ("PAY_", "BILL_AMT", "PAY_AMT") for month in range(1, 7)),
]
ALIASES = {"PAY_0": "PAY_1"} | {f"X{i + 1}": name for i, name in enumerate(COLUMNS)}


def load_credit(path: str | os.PathLike[str] | None = None) -> Any:
    """Default of Credit Card Clients (Yeh and Lien, 2009; UCI repository, CC BY 4.0).

    Returns a pandas DataFrame of the 23 features, without the ID and the default flag. `path` is
    a CSV file or UCI's workbook. Without it, the data come from OpenML, through scikit-learn's
    cache.
    """
    import pandas as pd
    from python_calamine import CalamineError
    from sklearn import datasets

    try:
        if path is None:
            frame = datasets.fetch_openml(data_id=OPENML_ID, as_frame=True).data
        elif Path(path).suffix.lower() in (".xls", ".xlsx"):
            frame = pd.read_excel(path, engine="calamine")
        else:
            frame = pd.read_csv(Path(path))
    except (OSError, ValueError, OverflowError, CalamineError) as error:
        what = (
            f"fetch OpenML {OPENML_ID}; pass the path of a copy" if path is None else f"read {path}"
        )
        raise InputError(f"Cannot {what} ({error}).") from None
    frame = frame.rename(columns=lambda name: ALIASES.get(str(name).upper(), str(name).upper()))
    if absent := [name for name in COLUMNS if name not in frame]:
        raise InputError(f"This is not the credit data: it lacks the columns {listing(absent)}.")
    frame = frame[frame["LIMIT_BAL"] != "LIMIT_BAL"]  # UCI's workbook has two headers
    return frame[COLUMNS].astype(float).reset_index(drop=True)
