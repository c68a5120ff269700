"""The examples, the manual's code and the benchmark script all run."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fairopt.files.problems import ProblemFile

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    "pictures": "On new rows the gain holds",
    "fair_against_pooled": "On new rows",
    "table_to_evidence": "holds",
    "custom_norm": "a gain of",
    "constraints": r"(?s)fairopt: (\d+\.\d).*optimal.*cvxpy: +\1",
    "pipeline": "optimal",
    "on_dask": "optimal",
    "paper_credit": "optimum at equal rank",
    "paper_synthetic": r"1\.0 +0\.503",
}


def python(*arguments, folder):
    environment = os.environ | {
        "MPLBACKEND": "agg",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(ROOT),
    }
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_examples(path, tmp_path, credit_stand_in):
    small = {
        "paper_credit": [credit_stand_in, "--samples=1", "--runs=2"],
        "paper_synthetic": ["--runs=2"],
    }
    assert re.search(EXAMPLES[path.stem], python(path, *small.get(path.stem, []), folder=tmp_path))


@pytest.mark.skipif(sys.platform != "linux", reason="it forks and reads Linux's memory counters")
def test_the_benchmark_prints_a_table(tmp_path):
    script = ROOT / "benchmarks" / "run.py"
    out = python(script, "squared-cvxpy", "--shrink=30", "--seconds=0", folder=tmp_path)
    assert re.search(r"\| squared, 1,000 × 50 \| [\d.]+ \| \d+ \| cvxpy \| [\d.]+ \|", out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_lead_somewhere(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("problems/page.toml").write_text(code)
            file = ProblemFile("problems/page.toml")
            assert file.problem(file.combinations[0]).solve().status == "optimal"
        elif language == "sh":
            for line in re.findall(r"^fairopt (.*)", code, re.MULTILINE):
                cli(*shlex.split(line, comments=True))
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
