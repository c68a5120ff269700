"""Tables keep users' text as text in a terminal, in HTML and in CSV."""

import math

import pytest

from fairopt.grid import Grid, figure, percent, with_interval


def test_text_cannot_act_as_code():
    grid = Grid(["name", "<u>"], [["=1+1", -1.0], ["\x1b[2J", 2.0], ["<b>", None]])
    assert "'=1+1,-1.0" in grid.csv() and "\x1b" not in grid.text()
    assert "<b>" not in grid.html() and "<u>" not in grid.html()


def test_wide_characters_stay_in_line():
    lines = Grid(["name", "n"], [["東京", 1], ["ab", 22]]).text().splitlines()
    assert lines[2:] == ["東京   1", "ab    22"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (figure(1234.5678), "1234.6"),
        (figure(123456.78), "123457"),
        (figure(math.nan), ""),
        (percent(-1e-9), "0.0%"),
        (with_interval(1.5, 1.0, 2.0), "1.5 [1, 2]"),
        (with_interval(1.5, math.nan, math.nan), "1.5"),
    ],
)
def test_numbers(text, expected):
    assert text == expected
