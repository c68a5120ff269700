"""Keeping parsed cells changes no reading, warning or error. The reference keeps them as text."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fairopt as fo
from fairopt.data.arrays import to_dense
from fairopt.encoding import encoder, evidence, reading
from fairopt.encoding.roles import Roles
from fairopt.tables import delimited, numbers
from tests.tables.samples import CLEAN, FRAME, rows

N_ROWS = 150
SPELLINGS = [
    lambda x: f"{x:.5f}",
    lambda x: f"{x:.5f}",
    lambda x: f"{x:.2f}".replace(".", ","),
    lambda x: f"{1 + abs(x):.3f}",  # decimals or thousands
    lambda x: f"{x * 1e4:,.2f}",
    lambda x: f"{x * 1000:.0f}",
    lambda x: f"{abs(x) * 1000:05.0f}",
    lambda x: f"{x * 100:.1f}%",
    lambda x: f"{x:.0f}",
    lambda x: f"{x:.0f}.50",
    lambda x: ["low", "NA", "Low ", "01", "1.0"][int(x * 100) % 5],
    lambda x: f"2024-01-{1 + int(x * 100) % 3:02}",
    lambda x: f"id{x}",
]
ODD_CELLS = ["", "", "NA", "NA", "nan", "-9", "inf", "1,5", "1.234", "0x1F", " 7", "(5)", "why"]


def random_table(rng):
    def column(spelling):
        cells = [*map(spelling, rng.normal(size=N_ROWS))]
        if rng.random() < 0.08:  # the later chunks are written in another way
            cells[100:] = map(rng.choice(SPELLINGS), rng.normal(size=50))
        for row in rng.integers(N_ROWS, size=2 * (rng.random() < 0.2)):
            cells[row] = rng.choice(ODD_CELLS)
        return cells

    spellings = {"y": SPELLINGS[0], "g": SPELLINGS[rng.integers(8, 12)]}
    spellings |= {name: rng.choice(SPELLINGS) for name in "abc"}
    return pd.DataFrame({name: column(spelling) for name, spelling in spellings.items()})


def outcome(function):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            result = function()
        except fo.InputError as error:
            result = str(error)
    return result, [str(each.message) for each in heard]


def described(data):
    X, y, labels = rows(data)
    return to_dense(X).tolist(), y.tolist(), labels, data.encoding, data.source.by_group


@pytest.mark.parametrize("seed", range(40))
def test_against_reading_text_in_each_pass(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    table, path = random_table(rng), tmp_path / "t.csv"
    table.to_csv(path, index=False, sep=rng.choice([",", ";", "\t"]))
    options = {
        "missing": rng.choice(["error", "drop", "impute", "impute"]),
        "categorical": rng.choice(["a", None, None, None]),
        "decimal": rng.choice([",", ".", *[None] * 6]),
        "na_values": rng.choice([-9, "why", None]),
    }
    monkeypatch.setattr(delimited, "STRETCH", 2000)
    monkeypatch.setattr(reading, "STREAM_FROM", rng.choice([0, 2**26]))

    def read_all():
        data = fo.read(path, "y", "g", **options)
        new = outcome(lambda: to_dense(data.encoding.from_frame(table[::7], "average")).tolist())
        return described(data), new, outcome(lambda: described(fo.read(path, like=data)))

    found = outcome(read_all)
    monkeypatch.setattr(evidence, "HOLD_UP_TO", -1)
    monkeypatch.setattr(evidence, "_coded_if_repeating", lambda cells: cells)
    monkeypatch.setattr(encoder.Encoding, "_is_as_trained", lambda self, chunk: False)
    assert found == outcome(read_all)


@pytest.mark.parametrize(("limit", "passes"), [(2**30, 1), (3000, 3)])
def test_a_large_file_is_parsed_once_if_its_cells_fit(limit, passes, tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(CLEAN + CLEAN.partition("\n")[2], "utf-8")
    monkeypatch.setattr(reading, "STREAM_FROM", 0)
    monkeypatch.setattr(evidence, "HOLD_UP_TO", limit)
    counts = []
    roles = Roles(target="spend", groups=["plan"], drop=["region"])
    reading.load_data(
        tmp_path / "t.csv", roles, keep_rows=True, progress=lambda *n: counts.append(n)
    )
    assert len(counts) == passes


@pytest.mark.parametrize("weight", [None, "visits"])
def test_the_statistics_of_one_hot_columns_are_those_of_the_rows(weight):
    frame = FRAME.assign(same=FRAME.region, floor=[*"aab"] * 19 + [*"aac"], twin=FRAME.plan)
    data = fo.read(frame, "spend", "region", weight=weight)
    X, y, labels = rows(data)
    weights = FRAME[weight].to_numpy() if weight else np.ones(60)
    for (label,), cell in data.moments.summary.cells.items():
        members = np.array(labels) == label
        together = np.column_stack([X, y])[members]
        scatter = np.cov(together.T, aweights=weights[members], bias=True) * weights[members].sum()
        assert cell.factor.T @ cell.factor == pytest.approx(scatter, rel=1e-9, abs=1e-6)


def test_arrow_and_the_grammar_agree_on_what_is_a_number():
    rng = np.random.default_rng(0)
    pieces = [*"0159..--+e,% ", "E", "x", "inf", "nan", "true", "$", "(", ")"]
    for _ in range(300):
        cell = "".join(rng.choice(pieces, rng.integers(1, 5)))
        cells = pa.array(["1.5"] * numbers.SAMPLE_CELLS + [cell])
        found, expected = numbers.read_numbers(cells), numbers._read_dressed(cells[-1:], ".")
        if not np.isinf(expected.values[0]):
            np.testing.assert_array_equal(found.at([-1]), expected, cell)


def test_a_late_cell_can_still_settle_the_decimal_mark(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "STRETCH", 600)
    lines = [f"1.{row}\ta\t{row}" for row in range(100, 300)]
    (tmp_path / "t").write_text("\n".join(["x\tg\ty", *lines, "2,5\ta\t1"]), "utf-8")
    X = rows(fo.read(tmp_path / "t", "y", "g"))[0]
    assert X.ravel().tolist() == [*range(1100, 1300), 2.5]
