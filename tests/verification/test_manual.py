"""The manual's check in NumPy, run where fairopt cannot be imported."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.cli.test_fit import REGRESS

ROOT = Path(__file__).parents[2]
SECTION = (ROOT / "docs" / "verify.md").read_text("utf-8").partition("without fairopt\n")[2]
CODE = re.search(r"```python\n(.*?)```", SECTION, re.DOTALL)[1]


@pytest.fixture
def model(cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    cli(*REGRESS, "--json", "--save", "model.json")
    monkeypatch.setitem(sys.modules, "fairopt", None)
    return Path("model.json")


def test_it_is_short_and_closes_the_gap(model):
    exec(CODE, names := {})
    assert len(CODE.splitlines()) < 20
    assert names["bound"] == pytest.approx(names["value"], rel=1e-9)


@pytest.mark.parametrize(("key", "factor"), [("value", 1 - 1e-6), ("lower_bound", 1 + 1e-6)])
def test_it_fails_a_doctored_file(key, factor, model):
    document = json.loads(model.read_text())
    model.write_text(json.dumps(document | {key: factor * document[key]}))
    with pytest.raises(AssertionError):
        exec(CODE, {})
