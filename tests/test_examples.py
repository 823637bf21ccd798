import re
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import assert_close, derivative, logistic_data, logistic_posterior
from scipy import special

from examples import aircraft, flights
from examples.paper import __main__ as paper
from examples.paper import data, likelihoods, mcmc

EXAMPLES = Path(flights.__file__).parent


def test_the_demo_matches_statsmodels(capsys):
    frame = flights.load_flights().dropna(subset="delay").assign(late=lambda f: 1.0 * (f.delay > 15))
    peer = smf.logit("late ~ night + weekend + I(distance / 1000)", frame).fit(disp=False)
    assert_close(flights.main(), peer.params, peer.bse)
    assert "327,346 used, 9,430 dropped" in capsys.readouterr().out


@pytest.mark.slow
def test_the_aircraft_example():
    frame = flights.load_flights().dropna()
    fit, effects = aircraft.main()
    assert sorted(effects.index) == sorted(set(frame.plane))
    variance = np.exp(fit.mean["log_var(Intercept|plane)"])
    assert (effects["mean"] ** 2 + effects["sd"] ** 2).mean() == pytest.approx(variance, rel=0.05)


@pytest.mark.slow
def test_the_tutorial_runs_in_a_real_kernel(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("vb.fit('delay ~ 1', flights, family='gaussian');"))
    client, pages = nbclient.NotebookClient(notebook, resources={"metadata": {"path": EXAMPLES}}), []
    process = client.process_message

    def record(message, *others):
        pages.append(message["content"].get("data", {}).get("text/html", ""))
        return process(message, *others)

    client.process_message = record
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert re.search("(?s)<progress.*Reading the data.*Iterating.*327,346 used", "".join(pages))


def test_the_baseline_sampler_finds_a_known_posterior():
    X, y = logistic_data(1600)
    (mean, sd), log_likelihood = logistic_posterior(X, y), likelihoods.logistic(X, y)
    assert log_likelihood(mean) == pytest.approx(likelihoods.collapsed_logistic(X, y)(mean))
    density = mcmc.with_prior(log_likelihood)
    chain = mcmc.adaptive_metropolis(density, 0 * mean, np.eye(3) / 100, 20_000, np.random.default_rng(0))
    np.testing.assert_allclose([(chain.mean(axis=0) - mean) / sd, chain.std(axis=0) / sd - 1], 0, atol=0.1)
    found = mcmc.exact_moments(density, mean + 0.2 * sd, np.cov(chain.T), 4096)
    np.testing.assert_allclose([(found[0] - mean) / sd, found[1] / sd - 1], 0, atol=0.01)


def test_the_pseudo_marginal_likelihood_is_unbiased_with_a_variance_near_1():
    rng, truth = np.random.default_rng(0), np.append(data.PANEL, data.LOG_VARIANCE)
    arrays = data.panel_rows(rng, 0, 3000)
    model = likelihoods.Panels(arrays["X"], arrays["y"])
    estimator, _, variance = model.estimator(truth, rng)
    assert 0.6 < variance < 1.5
    assert special.logsumexp([estimator(truth) for _ in range(2000)], b=1 / 2000) == pytest.approx(
        model.exact(truth), abs=0.12
    )
    assert np.abs(derivative(model.exact, truth)).max() < 60  # the score at the truth has sds under 20


@pytest.mark.slow
def test_the_paper_in_quick_mode(tmp_path):
    paper.main(["--quick", "--out", str(tmp_path)])
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "simulated" in tables
    assert len(list(tmp_path.glob("*.png"))) == 4
    errors = [float(line.split("|")[4]) for line in tables.splitlines() if "worst mean" in line]
    assert len(errors) == 4
    assert max(errors) < 0.05


def test_the_paper_reads_yearly_files(tmp_path):
    year = {"ArrDelay": [16, 15, None], "DepTime": [2000, 500, None], "DayOfWeek": [6, 5, 1], "Distance": 250}
    for name in ("1987.csv.bz2", "1988.csv"):
        pd.DataFrame(year).to_csv(tmp_path / name)
    found = data.data_expo(tmp_path, np.random.default_rng(0), 10)
    assert sorted(np.column_stack([*found.values()]).tolist()) == [[1, 0, 0, 0.25, 0]] * 2 + [[1, 1, 1, 0.25, 1]] * 2
