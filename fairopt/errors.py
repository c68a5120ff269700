"""The errors and warnings that fairopt raises."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: How alike, from 0 to 1, a known name must be to be suggested for a misspelt one.
LEAST_LIKENESS = 0.5
#: The choices that an error lists before it counts the rest.
MOST_CHOICES = 15


class InputError(ValueError):
    """A fault in the data, the problem or the options. The message names the cause."""


class InfeasibleCapError(InputError):
    """No model keeps every group's loss under the cap.

    Attributes
    ----------
    smallest_cap : float
        The least cap that some model can meet.
    """

    def __init__(self, message: str, smallest_cap: float = float("nan")) -> None:
        super().__init__(message)
        self.smallest_cap = smallest_cap


class UndefinedObjectiveError(InputError):
    """The objective divides by a loss that is zero for some group. More rows may mend that."""


class SolverError(RuntimeError):
    """A solver or its backend failed on valid input."""


class FairoptWarning(UserWarning):
    """The answer stands, but something about the input deserves a look."""


class LimitWarning(FairoptWarning):
    """Time or iterations ran out before the gap closed."""


_QUIET: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back doubts about the input, where the user has heard them. A LimitWarning still shows.

    Unlike `warnings.catch_warnings`, this affects the calling thread alone.
    """
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning] = FairoptWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    if _QUIET.get() and category is not LimitWarning:
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items for a message, with a count of the rest."""
    shown = [repr(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_fold = {choice.casefold(): choice for choice in known}
    near = difflib.get_close_matches(str(name).casefold(), by_fold, n=1, cutoff=LEAST_LIKENESS)
    hint = f" Did you mean {by_fold[near[0]]!r}?" if near else ""
    choices = listing(by_fold.values(), MOST_CHOICES) or "none"
    return InputError(f"Unknown {what} {name!r}.{hint} Choices: {choices}.")
