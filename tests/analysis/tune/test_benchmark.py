"""The benchmark behind docs/new-rows.md, on one real task."""

import re
import runpy
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"


@pytest.mark.parametrize(
    ("task", "least_gain"),
    [("hprice2", 5), ("sleep75", -2)],
    ids=["groups differ", "groups are alike"],
)
def test_tuning_gains_where_it_can_and_does_no_harm_elsewhere(
    task, least_gain, monkeypatch, capsys
):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setattr(sys, "argv", ["new_rows.py", "--splits=4", f"--match={task}"])
    runpy.run_path(str(BENCHMARKS / "new_rows.py"), run_name="__main__")
    gains = re.findall(r"\| tuned \| (\S+) \|", capsys.readouterr().out)
    assert len(gains) == 2 and min(map(float, gains)) > least_gain
