import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from oracles import table

import vbill_dask as vb
from vbill_dask.results.storage import archive as saving

FIXTURES, NASTY = Path(__file__).parents[1] / "fixtures", "Bern<script>$\\a$\x1b[2J"
FRAME = table().replace({"Bern": NASTY})


def make(formula, **keywords):
    def clipped(values):
        return np.minimum(values, top)

    top, towns = 2.5, ["Aarau"]  # noqa: F841
    return vb.fit(formula, FRAME, **{"family": "gaussian", "seed": 0} | keywords)


@pytest.fixture(scope="module")
def fit():
    return make("y ~ poly(x, 2) + town + I(n > top) + I(town.isin(towns) * x)", prior={"Intercept": vb.StudentT(3)})


def test_the_summary_is_that_of_the_draws(fit):
    draws = fit.sample(100_000, seed=0).assign(sigma=lambda f: np.exp(f.log_sigma))
    expected = pd.concat([draws.mean(), draws.std(), draws.quantile(0.05), draws.quantile(0.95)], axis=1)
    np.testing.assert_array_less(np.abs(fit.summary(0.9).to_numpy()[:, :4] - expected).div(draws.std(), axis=0), 0.03)
    np.testing.assert_allclose(fit.cov, draws.cov().iloc[:-1, :-1], atol=0.02 * fit.cov.max(axis=None))


def test_reports_give_the_facts_and_escape_users_text(fit):
    for report in (repr(fit), fit._repr_html_()):
        assert re.search(r"(?s)poly\(x, 2\).*gaussian.*600 used, 0 dropped.*Converged.*StudentT\(3, 0, 1\)", report)
    assert "\x1b" not in repr(fit)
    assert "<script" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()


def test_plots_show_the_posterior(fit):
    densities, forest, history = fit.plot(), make("y ~ C(n) * flag").plot(), fit.plot_convergence()
    for figure in (densities, forest, history):
        figure.canvas.draw()
        pyplot.close(figure)
    assert [axes.get_title() for axes in densities.axes] == [*fit.mean.index[:-1], "sigma"]
    x, height = densities.axes[0].lines[0].get_data()
    assert np.trapezoid(x * height, x) == pytest.approx(fit.mean.iloc[0], rel=1e-3)
    assert len(forest.axes[0].get_yticklabels()) == 17
    assert len(history.axes[0].lines[0].get_xdata()) == fit.diagnostics.iterations


def test_arviz_gets_the_draws(fit):
    draws = fit.to_arviz(seed=0).posterior["log_sigma"]
    assert dict(draws.sizes) == {"chain": 4, "draw": 1000}
    assert float(draws.mean()) == pytest.approx(fit.mean["log_sigma"], abs=0.1 * fit.sd["log_sigma"])


def test_a_loaded_fit_is_the_original(fit, tmp_path):
    fit.save(tmp_path / "f")
    loaded = vb.load(tmp_path / "f")
    for part in (vb.Fit.summary, lambda f: f.cov, lambda f: f.diagnostics.history, lambda f: f.predict(FRAME)):
        pd.testing.assert_frame_equal(part(loaded), part(fit), check_exact=True)
    assert (repr(loaded), loaded.prior, loaded.options, loaded.diagnostics) == (
        repr(fit),
        fit.prior,
        fit.options,
        fit.diagnostics,
    )


def test_a_fit_of_version_1_opens_whole():
    loaded, rows = vb.load(FIXTURES / "fit-1.vbill"), pd.read_csv(FIXTURES / "rows.csv")
    assert repr(loaded) + "\n" == (FIXTURES / "fit-1.txt").read_text(encoding="utf-8")
    expected = pd.read_csv(FIXTURES / "fit-1.csv")
    pd.testing.assert_frame_equal(loaded.predict(rows, group_effects=False), expected, rtol=1e-8)


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    (tmp_path / "f").write_text("old")
    monkeypatch.setattr(saving.np, "save", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(tmp_path / "f")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def edited(fit, path, change):
    fit.save(path)
    with zipfile.ZipFile(path) as archive:
        document, root = json.loads(archive.read("fit.json")), archive.read("root.npy")
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps(document))
        archive.writestr("root.npy", root)
    return path


def test_truncated_and_newer_files_are_refused(fit, tmp_path):
    path = edited(fit, tmp_path / "f", lambda document: document.update(version=4))
    with pytest.raises(vb.InputError, match="version 4.*Upgrade"):
        vb.load(path)
    for size in (0, 100, path.stat().st_size - 30):
        (tmp_path / "cut").write_bytes(path.read_bytes()[:size])
        with pytest.raises(vb.InputError, match="truncated"):
            vb.load(tmp_path / "cut")


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "__import__('os').mkdir(PATH)",
        "np.savetxt(PATH, x)",
        "x.to_csv(PATH)",
        "[x.to_csv(PATH) for _ in [1]]",
        "x.map(lambda v: x.to_csv(PATH))",
        "getattr(x, 'to_csv')(PATH)",
        "x.__class__.to_csv(x, PATH)",
        "x.map('to_csv', path_or_buf=PATH)",
    ],
)
def test_a_loaded_formula_runs_no_code_from_the_file(code, tmp_path):
    text = code.replace("PATH", repr(str(tmp_path / "written")))
    path = edited(make("y ~ I(x)"), tmp_path / "f", lambda d: d["model"]["design"]["variables"][0].update(text=text))
    with pytest.raises(vb.InputError):
        vb.load(path).predict(FRAME)
    assert not (tmp_path / "written").exists()


def test_the_caller_can_supply_or_trust_more(tmp_path):
    for formula, keywords in [
        ("y ~ clipped(x)", {"context": {"clipped": lambda values: np.minimum(values, 2.5)}}),
        ("y ~ np.sinc(x)", {"trust": True}),
    ]:
        fit = make(formula)
        fit.save(tmp_path / "f")
        with pytest.raises(vb.InputError, match="context=.*trust=True"):
            vb.load(tmp_path / "f").predict(FRAME)
        pd.testing.assert_frame_equal(vb.load(tmp_path / "f", **keywords).predict(FRAME), fit.predict(FRAME))
