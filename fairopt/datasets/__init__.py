"""Data to try the package on."""

from fairopt.datasets.builtin import load_diabetes, load_digits
from fairopt.datasets.credit import load_credit

__all__ = ["load_credit", "load_diabetes", "load_digits"]
