"""The words and the plots for a race."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fairopt.analysis.race.results import (
    ACCURACY,
    CLOCK_STEP,
    SHIFT_SECONDS,
    Run,
    Standing,
    gap_history,
    grouped,
    has_false_bound,
    measured,
    solving_times,
    standings,
)
from fairopt.errors import InputError, listing, unknown
from fairopt.grid import Grid, Heading, Note, Part, Picture, Title, printable
from fairopt.report.plots import axes_for, legend_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The sizes that every run records.
SIZES = ("rows", "columns", "groups", "k")
#: A smaller gap is drawn as this, since a log scale has no zero.
LEAST_GAP = 1e-10
N_COLOURS = 10
LINE_STYLES = ("-", "--", ":", "-.")
MARKERS = "os^vD<>Pph"
HEIGHT = 4.0
#: With no more sizes than this, each has a tick of its own.
MAX_TICKS = 10


def parts(runs: Sequence[Run]) -> list[Part]:
    """The standings, the plots, the runs, and what they ran on."""
    if not runs:
        return ["No runs."]
    runs = measured(runs)
    rows = standings(runs)
    key = (
        f"A problem is solved if most repeats come within {ACCURACY:.0e} (or tol, if larger) of "
        "the best bound that any entrant proved, at no wider a rank. It is proven if the entrant's "
        f"own bound shows that. Seconds are a geometric mean, shifted by {SHIFT_SECONDS} s, in "
        "which an unsolved problem counts as the time limit. Low and high take the fastest and "
        "the slowest repeats."
    )
    table = [[*row[:4], *map(_seconds, row[4:])] for row in rows]
    environments = dict.fromkeys(f"{run.machine}; {run.versions}" for run in runs if run.machine)
    return [
        Title(f"A race of {_count(len(rows), 'entrant')} on {_count(rows[0].problems, 'problem')}"),
        *_notes(runs, rows, len(environments)),
        Heading("Runs"),
        *_runs(runs),
        *_pictures(runs),
        Heading("Standings"),
        Grid(Standing._fields, table),
        key,
        *(f"Run on {environment}." for environment in environments),
    ]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _seconds(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds:.3f}" if seconds < 1e6 else f"{seconds:.1e}"


def _notes(runs: Sequence[Run], rows: Sequence[Standing], n_environments: int) -> list[Note]:
    notes = [_verdict(rows, has_repeats=any(run.repeat for run in runs))]
    if refuted := dict.fromkeys(run.method for run in runs if has_false_bound(run)):
        notes.append(
            f"Another entrant's model refutes a bound claimed by {listing(refuted)}. "
            "Such a bound measures no run."
        )
    if n_environments > 1:
        notes.append(
            "The runs were made on different machines or versions. Their times may differ."
        )
    return [*map(Note, notes)]


def _verdict(rows: Sequence[Standing], has_repeats: bool) -> str:
    first = rows[0]
    if not first.solved:
        return "No entrant came near a proven bound on any problem."
    lead = f"{first.entrant} solved {first.solved} of {_count(first.problems, 'problem')}"
    rivals = [row for row in rows[1:] if row.solved == first.solved]
    if not rivals:
        return f"{lead}, more than any other." if rows[1:] else f"{lead}."
    if not has_repeats:
        return f"{lead}, and was the fastest to do so. Without repeats, that may be timing noise."
    if close := [row.entrant for row in rivals if row.low <= first.high]:
        return f"{lead}. The repeats do not tell its time from that of {listing(close)}."
    return f"{lead}, and was the fastest to do so, beyond the spread of the repeats."


def _runs(runs: Sequence[Run]) -> list[Part]:
    """A row for each problem and entrant, and a line for each failure."""
    rows = [
        _run_row(_median_run(repeats))
        for own in grouped(runs, "problem").values()
        for repeats in grouped(own, "method").values()
    ]
    headers = ["problem", "solver", "status", "seconds", "value", "gap", "error"]
    messages = dict.fromkeys(_message(run) for run in runs if run.message)
    key = ["Each row is the repeat of median time."] if len(rows) < len(runs) else []
    return [Grid(headers, rows, names=3), *key, *messages]


def _message(run: Run) -> str:
    """Why an entrant does not apply is said once, and a failure for each problem."""
    problem = "" if run.status == "skipped" else f"{run.problem}, "
    return f"{problem}{run.method}: {run.message}"


def _median_run(repeats: Sequence[Run]) -> Run:
    ordered = sorted(repeats, key=lambda run: math.inf if run.seconds is None else run.seconds)
    return ordered[len(ordered) // 2]


def _run_row(run: Run) -> list[Any]:
    status = f"rank {run.rank}, not {run.k}" if run.extra_rank > 0 else run.status
    gap, error = (None if each is None else f"{each:.1e}" for each in (run.gap, run.error))
    return [run.problem, run.method, status, _seconds(run.seconds), run.value, gap, error]


def _pictures(runs: Sequence[Run]) -> list[Picture]:
    pictures = [
        profile_picture(runs),
        Picture(partial(plot_gaps, runs), "The gap against time", HEIGHT),
    ]
    sizes = _varying_sizes(runs)
    for size in sizes:
        draw = partial(plot_scaling, runs, size=size)
        pictures.append(Picture(draw, f"Time against {size}", HEIGHT))
    if "groups" in sizes and any(map(_has_guarantee, runs)):
        draw = partial(plot_scaling, runs, size="groups", measure="ratio")
        pictures.append(Picture(draw, "The value over the best bound, against groups", HEIGHT))
    return pictures


def profile_picture(runs: Sequence[Run]) -> Picture:
    """The performance profile, for a page or a file."""
    return Picture(partial(plot_profile, runs), "The performance profile", HEIGHT)


def plot_profile(runs: Sequence[Run], ax: Axes | None = None, accuracy: float = ACCURACY) -> Axes:
    """Plot the share of all problems that each entrant solves within a factor of the fastest.

    This is Dolan and Moré's performance profile. A problem that an entrant did not enter counts as
    unsolved, and repeats count by their median time.

    Parameters
    ----------
    runs : Race
        From `bench`.
    ax : matplotlib Axes, optional
        By default, those of a new figure.
    accuracy : float, default 1e-4
        As in `Race.summary`.

    Returns
    -------
    matplotlib Axes
    """
    table = solving_times(_checked(runs), accuracy)
    ax = axes_for(ax, HEIGHT)
    seconds = np.array([[times.median for times in own.values()] for own in table.values()])
    fastest = seconds.min(axis=0, initial=np.inf)
    ratios = [np.sort(row[np.isfinite(row)] / fastest[np.isfinite(row)]) for row in seconds]
    end = 2 * max((own.max(initial=1.0) for own in ratios), default=1.0)
    for style, solved in zip(_styles(runs).values(), ratios, strict=True):
        shares = np.arange(len(solved) + 1) / len(fastest)
        style["marker"] = ""
        ax.step([1, *solved, end], [*shares, shares[-1]], where="post", **style)
    ax.set(xscale="log", xlabel="time over the fastest entrant's")
    ax.set(ylim=(-0.03, 1.03), ylabel="share of all problems solved")
    return _with_legend(ax)


def plot_gaps(runs: Sequence[Run], ax: Axes | None = None) -> Axes:
    """Plot each entrant's proven gap against time, as the median over its runs of the right rank.

    A run keeps its last gap after it ends, and has a gap of one before its first step.
    """
    ax = axes_for(ax, HEIGHT)
    by_entrant = grouped(measured(_checked(runs)), "method")
    for entrant, style in _styles(runs).items():
        entered = [run for run in by_entrant[entrant] if run.status != "skipped"]
        histories = [gap_history(run) for run in entered if run.extra_rank == 0]
        if times := sorted({seconds for history in histories for seconds, _ in history}):
            gaps = np.median([_gaps_at(times, history) for history in histories], axis=0)
            style["markevery"] = [len(times) - 1]
            ax.step(np.maximum(times, CLOCK_STEP), gaps, where="post", **style)
    ax.set(xscale="log", xlabel="seconds", yscale="log", ylabel="gap, the median over runs")
    return _with_legend(ax)


def _gaps_at(times: Sequence[float], history: Sequence[tuple[float, float]]) -> Any:
    seconds, gaps = np.array([(0.0, 1.0), *history]).T
    return np.clip(gaps, LEAST_GAP, 1.0)[np.searchsorted(seconds, times, "right") - 1]


def plot_scaling(
    runs: Sequence[Run], ax: Axes | None = None, size: str | None = None, measure: str = "seconds"
) -> Axes:
    """Plot each entrant's time, or the quality of its answer, against the size of the problem.

    Parameters
    ----------
    runs : Race
        From `bench`.
    ax : matplotlib Axes, optional
        By default, those of a new figure.
    size : str, optional
        "rows", "columns", "groups", "k", or a swept key whose values are numbers. By default,
        the first of those that varies.
    measure : {"seconds", "ratio"}, default "seconds"
        The median time to solve the problems of each size, which is left out unless most were
        solved. Or the largest value over the best bound. Against the number of groups ℓ, that is
        drawn beside the guarantee of the solver "pooled", which is ℓ.

    Returns
    -------
    matplotlib Axes
    """
    runs = measured(_checked(runs))
    if measure not in ("seconds", "ratio"):
        raise unknown("measure", measure, ["seconds", "ratio"])
    size = size or next(iter(_varying_sizes(runs)), "rows")
    known = _sizes(runs)
    if size not in known:
        raise unknown("size", size, known)
    problems_by_size: dict[float, list[str]] = {}
    for problem, value in sorted(known[size].items(), key=lambda pair: pair[1]):
        problems_by_size.setdefault(value, []).append(problem)
    sizes = [*problems_by_size]

    ax = axes_for(ax, HEIGHT)
    table = _median_seconds(runs) if measure == "seconds" else _ratios(runs)
    combine = np.median if measure == "seconds" else np.max
    for entrant, style in _styles(runs).items():
        own = table[entrant]
        points = np.array(
            [combine([own[name] for name in each]) for each in problems_by_size.values()]
        )
        if np.isfinite(points).any():
            ax.plot(sizes, np.where(np.isfinite(points), points, np.nan), **style)
    if measure == "ratio" and size.endswith("groups") and any(map(_has_guarantee, runs)):
        ax.plot(sizes, sizes, ":", color="black", label="the guarantee, ℓ")
    ylabel = "seconds to solve" if measure == "seconds" else "value over the best bound"
    ax.set(xscale="log" if sizes[0] > 0 else "linear", yscale="log", ylabel=ylabel)
    ax.set_xlabel(printable(size), parse_math=False)
    if len(sizes) <= MAX_TICKS:
        ax.set_xticks(sizes, [f"{each:,}" for each in sizes])
        ax.set_xticks([], minor=True)
    return _with_legend(ax)


def _median_seconds(runs: Sequence[Run]) -> dict[str, dict[str, float]]:
    return {
        entrant: {problem: times.median for problem, times in own.items()}
        for entrant, own in solving_times(runs, ACCURACY).items()
    }


def _ratios(runs: Sequence[Run]) -> dict[str, dict[str, float]]:
    """By entrant and problem, the largest value over the best bound, or NaN if there is none."""
    problems = grouped(runs, "problem")
    table = {run.method: dict.fromkeys(problems, math.nan) for run in runs}
    for run in runs:
        if run.value is not None and run.extra_rank <= 0 and run.best_bound and run.best_bound > 0:
            own = table[run.method]
            own[run.problem] = np.fmax(own[run.problem], run.value / run.best_bound)
    return table


def _has_guarantee(run: Run) -> bool:
    """Whether the run is of the ℓ-approximation. A greedy choice of columns guarantees nothing."""
    return run.solver == "pooled" and run.kind != "columns"


def _sizes(runs: Sequence[Run]) -> dict[str, dict[str, float]]:
    """For each size or swept number, its value on each problem that has one."""
    sizes: dict[str, dict[str, float]] = {}
    for run in runs:
        for name, value in ({name: getattr(run, name) for name in SIZES} | {**run.swept}).items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                sizes.setdefault(name, {})[run.problem] = value
    return sizes


def _varying_sizes(runs: Sequence[Run]) -> list[str]:
    """The sizes that differ between problems, or else the swept numbers, but for seeds."""
    varying = [name for name, values in _sizes(runs).items() if len({*values.values()}) > 1]
    others = [name for name in varying if not name.endswith("seed")]
    return [name for name in varying if name in SIZES] or others


def _checked(runs: Any) -> Sequence[Run]:
    if not isinstance(runs, Sequence) or not all(isinstance(run, Run) for run in runs):
        raise InputError("This plot takes a race. Make one with fairopt.bench(problems).")
    return runs


def _styles(runs: Sequence[Run]) -> dict[str, dict[str, Any]]:
    """Each entrant's line, which is the same in every plot of a race."""
    return {
        entrant: {
            "label": printable(entrant),
            "color": f"C{place % N_COLOURS}",
            "linestyle": LINE_STYLES[(place + place // N_COLOURS) % len(LINE_STYLES)],
            "marker": MARKERS[place % len(MARKERS)],
            "markersize": 4,
        }
        for place, entrant in enumerate(grouped(runs, "method"))
    }


def _with_legend(ax: Axes) -> Axes:
    if ax.lines:
        legend_beside(ax, [*ax.lines], [str(line.get_label()) for line in ax.lines], fontsize=8)
    return ax
