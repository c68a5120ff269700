"""Verifying a saved model against a file: a table, or the problem file that it was fitted from."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from fairopt.analysis.verify import Verification, other_data, verify
from fairopt.analysis.verify.rows import OtherData
from fairopt.analysis.verify.table import training_rows
from fairopt.errors import InputError
from fairopt.files.models import load
from fairopt.files.problems import load_problem_data


def verify_file(model: str, file: str, **stated: Any) -> Verification:
    """Check a saved model on a file. `stated` are options for reading, over the model's own."""
    solution = load(model)
    if Path(file).suffix.lower() == ".toml":
        if stated:
            raise InputError("A problem file says how its data are read, so give no such options.")
        return verify(solution, load_problem_data(file))
    try:
        data = training_rows(solution, file, **stated)
    except OtherData as difference:
        return other_data(solution, difference)
    return verify(solution, data)
