"""Every code block of the README and the manual, but for those that install or run the checks and benchmarks."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import vbill_dask as vb
from examples import flights
from vbill_dask.families.table import FAMILIES
from vbill_dask.priors import defaults

ROOT = Path(__file__).parent.parent
FLIGHTS = flights.load_flights()[::8].query("carrier != 'OO'")  # which would be left with too few flights


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text(encoding="utf-8"))


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [line for line in lines if not re.match(r"make |python -m (benchmarks|examples\.paper)", line)]


def test_the_readme_shows_the_real_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(*blocks(ROOT / "README.md", "python"), {})

    def cells(text):
        return [float(word) if re.fullmatch(r"-?[\d.]+", word) else word for word in text.split()]

    assert cells(capsys.readouterr().out) == pytest.approx(cells(*blocks(ROOT / "README.md", "text")), abs=0.03)
    assert (tmp_path / "schools.png").stat().st_size > 5000
    pyplot.close("all")


# A page with commands starts a process for each.
PAGES = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * bool(commands(page)))
    for page in sorted(ROOT.glob("docs/*.md"))
    if page.stem != "tutorial" and (blocks(page, "python") or commands(page))  # test_guides.py runs that one
]


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_code_runs_and_its_fits_converge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(flights, "load_flights", lambda: FLIGHTS)
    monkeypatch.setitem(FAMILIES, "rayleigh", None)  # so that the page's row is removed afterwards
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    converged, create, names = [], vb.Fit.__init__, {}

    def record(self, **fields):
        converged.append(fields["diagnostics"].converged)
        create(self, **fields)

    monkeypatch.setattr(vb.Fit, "__init__", record)
    for block in dict.fromkeys([blocks(ROOT / "docs/index.md", "python")[0], *blocks(page, "python")]):
        exec(block, names)
    pyplot.close("all")
    assert set(converged) == {True}
    for command in commands(page):
        result = subprocess.run(command, shell=True, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr


def test_the_term_that_the_architecture_adds_fits_as_its_known_precision_does(monkeypatch):
    names, rng = {"np": np}, np.random.default_rng(0)
    exec(blocks(ROOT / "docs/architecture.md", "python")[1], names)
    month, Q = np.arange(60) % 12, pd.DataFrame(names["ring"])  # noqa: F841 (the formula uses it)
    rows = pd.DataFrame({"month": month, "y": np.sin(month * np.pi / 6) + rng.normal(size=60)})
    keywords = {"family": "gaussian", "prior": {"log_var(Intercept|month)": vb.Normal(-1, 1)}, "seed": 0}
    known = vb.fit("y ~ (1 | gr(month, precision=Q))", rows, **keywords)
    plain = vb.fit("y ~ (1 | month)", rows, **keywords)

    monkeypatch.setattr(defaults, "term_prior", lambda structure, term, *places: names["Months"](*places))
    added = vb.fit("y ~ (1 | month)", rows, **keywords)
    assert (abs(added.mean - known.mean) / known.sd).max() < 0.05 < (abs(plain.mean - known.mean) / known.sd).max()
    np.testing.assert_allclose(added.sd, known.sd, rtol=0.05)
