"""The errors and warnings that fairopt raises.

Some name an option, in the spelling of whoever reads them. One option is `missing="drop"` in
Python, `--missing drop` on the command line and `[data] missing = "drop"` in a problem file. So
such a message is kept as its parts, text and `Option`, and is put together inside the caller's
`with spelling_options(...)`.
"""

from __future__ import annotations

import difflib
import functools
import json
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple, ParamSpec, TypeAlias, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

#: How alike, from 0 to 1, a known name must be to be suggested for a misspelt one.
LEAST_LIKENESS = 0.5
#: The choices that an error lists before it counts the rest.
MOST_CHOICES = 15

Interface: TypeAlias = Literal["python", "command line", "problem file"]

_INTERFACE: ContextVar[Interface] = ContextVar("interface", default="python")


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


class Option(NamedTuple):
    """An option by its name in Python, with the value to suggest if there is one."""

    name: str
    value: object = None

    def spelled(self, interface: Interface) -> str:
        """The option as a user of this interface would type it."""
        if interface != "python" and self.name == "classify":  # there, the task implies it
            on_command_line = interface == "command line"
            return "`fairopt classify`" if on_command_line else '[problem] loss = "logistic"'
        if interface == "command line":
            flag = "--group" if self.name == "groups" else "--" + self.name.replace("_", "-")
            takes_no_value = self.value is None or self.value is True
            return flag if takes_no_value else f"{flag} {shlex.quote(str(self.value))}"
        literal = json.dumps(self.value, ensure_ascii=False)
        if interface == "problem file":
            key = f"[data] {self.name}"
            return key if self.value is None else f"{key} = {literal}"
        if self.value is None:
            return f"{self.name}="
        return f"{self.name}={literal if isinstance(self.value, str) else self.value}"


Message: TypeAlias = tuple[str | Option, ...]


def _join(parts: Message, interface: Interface) -> str:
    return "".join(part if isinstance(part, str) else part.spelled(interface) for part in parts)


class OptionError(InputError):
    """Bad input that an option would settle. Its arguments are the parts of the message."""

    interface: Interface | None = None

    def __str__(self) -> str:
        return _join(self.args, self.interface or _INTERFACE.get())


def advise(*parts: str | Option) -> None:
    """Warn with a message that may name options."""
    warn(_join(parts, _INTERFACE.get()))


@contextmanager
def spelling_options(interface: Interface) -> Iterator[None]:
    """Spell the options in errors and warnings for this interface. The innermost use wins."""
    token = _INTERFACE.set(interface)
    try:
        yield
    except OptionError as error:
        error.interface = error.interface or interface
        raise
    finally:
        _INTERFACE.reset(token)
