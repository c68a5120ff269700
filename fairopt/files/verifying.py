"""Verifying a saved model against a file: a table, or the problem file that it was fitted from."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from fairopt.errors import InputError
from fairopt.files.models import load
from fairopt.files.problems import load_problem_data
from fairopt.verification import Verification, other_data, verify
from fairopt.verification.rows import OtherData
from fairopt.verification.table import training_rows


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
