"""Plots as the bytes of an image file, whatever matplotlib is set up to do."""

from __future__ import annotations

import io
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from fairopt.report.plots import WIDTH

DOTS_PER_INCH = 130
#: Text stays text, for the viewer's fonts, and the same plot always gives the same bytes.
SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "fairopt"}
#: A font of matplotlib's, from version 3.11, with a stand-in for every character.
STAND_IN_FONT = "Last Resort High-Efficiency"

#: matplotlib's settings belong to the whole process, so only one picture may borrow them at a time.
_DRAWING = threading.Lock()


def picture(plot: Callable[..., Any], subject: Any, height: float, kind: str) -> bytes:
    """Draw `plot(subject, axes)` as "png", "svg" or "pdf", `height` inches high.

    The figure is one of its own, in matplotlib's default style. So no window opens, and a user's
    settings, such as `text.usetex` on a machine without LaTeX, cannot break it.
    """
    with _DRAWING:
        _import_matplotlib()
        from matplotlib import style
        from matplotlib.figure import Figure

        out = io.BytesIO()
        with style.context(["default", SVG_STYLE, {"font.family": _fonts()}]):
            figure = Figure((WIDTH, height), dpi=DOTS_PER_INCH, layout="constrained")
            plot(subject, figure.subplots())
            figure.savefig(out, format=kind, metadata={"Date": None} if kind == "svg" else None)
        return out.getvalue()


def _fonts() -> list[str]:
    """With the stand-in font named, labels in any script are laid out without a warning."""
    from matplotlib.font_manager import get_font_names

    return ["sans-serif", STAND_IN_FONT] if STAND_IN_FONT in get_font_names() else ["sans-serif"]


def _import_matplotlib() -> None:
    """matplotlib refuses to load if MPLBACKEND names a backend that it lacks.

    A notebook leaves that variable to the commands that it starts. A picture needs no backend.
    """
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        matplotlib = import_module("matplotlib")
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):  # a valid one still applies to the user's own plots
        matplotlib.rcParams["backend"] = backend
