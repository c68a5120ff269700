"""Errors and warnings that name an option, in the spelling of whoever reads them.

One option is `missing="drop"` in Python, `--missing drop` on the command line and
`[data] missing = "drop"` in a problem file. So a message is kept as its parts, text and `Option`,
and is put together inside the caller's `with spelling_options(...)`.
"""

from __future__ import annotations

import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple, TypeAlias

from fairopt.errors import InputError, warn

Interface: TypeAlias = Literal["python", "command line", "problem file"]

_INTERFACE: ContextVar[Interface] = ContextVar("interface", default="python")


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
