"""The errors and warnings that fairopt raises."""

from __future__ import annotations

import difflib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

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


class Warned:
    """Data, a problem or a result that remembers its warnings, so that a report can repeat them."""

    #: The text of each warning raised while this was made, or anything that it was made from.
    warnings: tuple[str, ...] = ()


_QUIET: ContextVar[bool] = ContextVar("quiet", default=False)
#: A list for each `recording` that is in progress in this thread, the outermost first.
_RAISED: ContextVar[tuple[list[str], ...]] = ContextVar("raised", default=())


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect the text of this thread's warnings, whatever the user's filters do with them."""
    raised: list[str] = []
    token = _RAISED.set((*_RAISED.get(), raised))
    try:
        yield raised
    finally:
        _RAISED.reset(token)


def all_warnings(*sources: object) -> tuple[str, ...]:
    """Once each, the warnings being recorded, as during a command, and those of the sources."""
    recorded = [message for raised in _RAISED.get() for message in raised]
    return tuple(dict.fromkeys([*recorded, *_kept_by(sources)]))


def keeps_warnings(function: Callable[P, T]) -> Callable[P, T]:
    """Give a function's `Warned` result the warnings of its arguments, and those that it raises.

    A constructor gives them to its instance.
    """

    @functools.wraps(function)
    def keeping(*args: P.args, **kwargs: P.kwargs) -> T:
        with recording() as raised:
            result = function(*args, **kwargs)
        made = args[0] if function.__name__ == "__init__" else result
        messages = _kept_by([*args, *kwargs.values(), made]) + raised
        # A result may be a frozen dataclass. It is not yet in anyone else's hands.
        object.__setattr__(made, "warnings", tuple(dict.fromkeys(messages)))
        return result

    return keeping


def _kept_by(sources: Iterable[object]) -> list[str]:
    return [message for each in sources if isinstance(each, Warned) for message in each.warnings]


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back warnings about the input that the user has had. A LimitWarning still shows.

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
    for raised in _RAISED.get():
        raised.append(message)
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
