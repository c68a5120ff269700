"""The entry point. It gathers the commands, and turns errors into messages and exit codes."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from fairopt import __version__
from fairopt.cli import evidence, fit, output, problem_files, saved_models
from fairopt.cli.options import examples
from fairopt.errors import FairoptWarning, InputError, SolverError, recording, spelling_options


class Command(click.Group):
    """The `fairopt` command, under which messages spell options as flags."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the subcommand."""
        with spelling_options("command line"):
            return super().invoke(ctx)


@click.group(
    cls=Command,
    commands=[
        *fit.COMMANDS,
        *saved_models.COMMANDS,
        *evidence.COMMANDS,
        *problem_files.COMMANDS,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples("fairopt demo", "fairopt fit --help"),
)
@click.version_option(__version__, prog_name="fairopt")
def commands() -> None:
    """Models that minimise the worst group's error, with a proof of how good they are.

    FILE is a table, a folder of tables, or - for standard input. A table is delimited text (such as
    CSV), Excel, Parquet, Feather, Stata or JSON Lines, and may be in gzip, zip, bzip2 or xz.

    Exit codes: 0 done, 1 a solver failed, 2 bad input, 3 a limit was reached, 4 a certificate does
    not hold, 130 interrupted.
    """


def main() -> None:
    """Run the process's command line, and exit."""
    _prepare_streams()
    # Plots go to files alone. A notebook passes its own backend on to the commands that it starts,
    # and matplotlib refuses to load if that one is not installed.
    os.environ["MPLBACKEND"] = "agg"
    code = run()
    try:
        sys.stdout.flush()
    except OSError:  # already reported, or the reader has left; Python would complain again
        output.discard(sys.stdout)
    sys.exit(code)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code."""
    with _warnings_as_lines(), recording():  # a report repeats what is recorded
        try:
            return commands.main(arguments, "fairopt", standalone_mode=False) or output.DONE
        except click.ClickException as error:
            error.show()
            return output.BAD_INPUT
        except (click.Abort, KeyboardInterrupt):
            output.complain("error", "Interrupted.")
            return output.INTERRUPTED
        except (InputError, OSError) as error:
            output.complain("error", error)
            return output.BAD_INPUT
        except (SolverError, MemoryError) as error:
            output.complain("error", str(error) or "Out of memory.")
            return output.SOLVER_FAILED


def _prepare_streams() -> None:
    """Stand in for any stream that the shell closed, and let the others take any character."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Print each warning once, though a streamed file raises it again on every pass."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            output.complain("warning", message)

    # This changes the filters of the whole process, which here is ours.
    with warnings.catch_warnings(action="always", category=FairoptWarning):
        warnings.showwarning = show
        yield
