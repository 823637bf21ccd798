import dataclasses
import json
import runpy
import typing
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close, table

import vbill_dask as vb
from vbill_dask.cli import main
from vbill_dask.priors.independent import Prior
from vbill_dask.results.storage import schema
from vbill_dask.results.storage.migration import migrated

FIXTURES = Path(__file__).parents[1] / "fixtures"
KEYS = {
    "": "format version written_by seed names mean mcse posterior elbo elbo_mcse prior options diagnostics model "
    "effects quadratic past anchor",
    "effects": "factors normals",
    "effects.factors": "name arrays width labels",
    "posterior": "form",
    "prior": "kind df mean sd",
    "options": "covariance rank sampler draws subsample subsampling step stop tolerance window max_iterations "
    "integration integration_points refine",
    "diagnostics": "converged reason iterations passes rows_used rows_dropped khat warnings error_budget ratio_spread "
    "khat_applies refined history",
    "diagnostics.error_budget": "draws subsample pool integration total",
    "diagnostics.history": "elbo move rate draws",
    "model": "family link levels predictors groups structure short units files updates covariance arrays "
    "fingerprint design absorbing",
    "model.predictors": "name terms",
    "model.groups": "name effects integration",
    "model.fingerprint": "response weight columns groups pairings further",
    "model.design": "formula group weights trials kinds precision orders numerals where total "
    "variables response predictors structure ids weight_scale censoring",
}


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fixture")
    runpy.run_path(str(FIXTURES / "make_fit.py"))["main"](folder)
    return folder / f"fit-{schema.VERSION}.vbill"


@pytest.mark.parametrize("path", KEYS)
def test_the_keys_are_pinned(fresh, path):
    part = document(fresh)
    for key in filter(None, path.split(".")):
        part = part[key][0] if isinstance(part[key], list) else part[key]
    assert set(part) == set(KEYS[path].split())


def test_a_multilevel_fixture_holds_its_effects(fresh):
    path = fresh.with_name(f"fit-{schema.VERSION}-multilevel.vbill")
    with zipfile.ZipFile(path) as archive:
        parts = ("keys", "means", "noise", "slopes-data", "slopes-indices", "slopes-indptr")
        arrays = {"draws", "effects", "quadratic", *(f"factor-0-{part}" for part in parts)}
        assert set(archive.namelist()) == {"fit.json", *(f"{name}.npy" for name in arrays)}
    structure = document(path)["model"]["design"]["structure"]
    assert set(structure["terms"][0]) == {"group", "effects", "basis", "kind", "predictor", "roughness"}
    assert set(structure["factors"][0]) == {"name", "method", "levels", "keys", "labels", "relation"}
    towns = vb.load(path).group_effects(group="town").index
    assert set(towns) == set(pd.read_csv(FIXTURES / "rows.csv")["town"].dropna())


def test_a_held_fixture_has_its_past_and_a_summarised_factor(fresh):
    for path in (folder / f"fit-{schema.VERSION}-held.vbill" for folder in (fresh.parent, FIXTURES)):
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy") for name in archive.namelist()}
        past = ("x", "theta", "score", "curvature", "rate", "gradient", "cross", "data", "indices", "indptr")
        assert {name for name in members if not name.startswith("factor-0-")} == {
            *("fit.json", "draws", "effects"),
            *(f"past-{name}" for name in past),
        }
        saved = document(path)
        assert set(saved["past"]) == {"value", "squares", "bounded", "changes"}
        methods = {each["name"]: each["method"] for each in saved["model"]["design"]["structure"]["factors"]}
        assert methods == {"town": "columns", "g": "summarised"}


def test_a_saved_past_stands_for_its_rows():
    """For a Gaussian response it is exact, so an update is a fit to all the rows under the first priors."""
    fit, rows = vb.load(FIXTURES / "fit-3-held.vbill"), pd.read_csv(FIXTURES / "rows.csv")
    new = rows[::2].assign(y=lambda frame: frame.y + frame.x / 2)
    whole = vb.fit("y ~ x + (1 | town) + (1 | g)", pd.concat([rows, new]), family="gaussian", prior=fit.prior, seed=0)
    assert_close(fit.update(new), whole.mean, whole.sd)


def test_no_public_field_is_left_out_of_the_file(fresh):
    for key, cls in (("options", vb.Options), ("diagnostics", type(vb.load(fresh).diagnostics))):
        assert set(document(fresh)[key]) == {each.name for each in dataclasses.fields(cls)}
    expected = {cls: tuple(each.name for each in dataclasses.fields(cls)) for cls in typing.get_args(Prior)}
    assert dict(schema._PRIORS.values()) == expected


def test_every_fixture_opens_whole_and_survives_another_save(fresh, tmp_path):
    rows = pd.read_csv(FIXTURES / "rows.csv")
    for path in (*fresh.parent.glob("fit-*.vbill"), *FIXTURES.glob("fit-*.vbill")):
        vb.load(path).save(tmp_path / "again")
        for fit in (vb.load(path), vb.load(tmp_path / "again")):
            assert f"{fit!r}\n" == path.with_suffix(".txt").read_text(encoding="utf-8")
            # Before version 3, only a crossed fit's predictions were written with its effects.
            effects = "crossed" in path.stem or (document(path)["version"] > 2 and bool(fit._origin.multilevel.factors))
            found, expected = fit.predict(rows, group_effects=effects), pd.read_csv(path.with_suffix(".csv"))
            guessed = path.stem == "fit-2-crossed"  # the effects' slopes, which that version did not keep
            pd.testing.assert_frame_equal(
                found.rename(columns=str), expected, rtol=1e-8, atol=0.01 if guessed else 1e-8
            )


def test_a_fit_without_its_effects_finds_them_and_says_so():
    fit, rows = vb.load(FIXTURES / "fit-2.vbill"), pd.read_csv(FIXTURES / "rows.csv")
    with pytest.warns(vb.DataWarning, match="found again from these rows, which misleads if any were edited"):
        found = fit.average(rows)
    pd.testing.assert_frame_equal(found, fit.average(rows, group_effects=fit.group_effects(rows)))
    with pytest.warns(vb.DataWarning, match="They are averaged over"):
        fit.average(rows.drop(columns="y"))


def first_factor(saved):
    return saved["model"]["design"]["structure"]["factors"][0]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "edit",
    [
        lambda saved, _: first_factor(saved)["keys"].reverse(),
        lambda saved, _: first_factor(saved)["labels"].pop(),
        lambda saved, _: first_factor(saved)["labels"].__setitem__(0, None),
        lambda saved, _: saved["mean"].__setitem__(0, float("nan")),
        lambda saved, _: saved["names"].reverse(),
        lambda _, arrays: next(a for name, a in arrays.items() if name.endswith("means.npy")).fill(np.nan),
        lambda _, arrays: arrays.update({name: a[1:] for name, a in arrays.items() if name.endswith("0-means.npy")}),
    ],
)
def test_an_inconsistent_file_is_refused(version, edit, tmp_path):
    path = FIXTURES / f"fit-{version}-crossed.vbill"
    with zipfile.ZipFile(path) as archive:
        saved, arrays = document(path), {name: np.load(archive.open(name)) for name in archive.namelist()[1:]}
    edit(saved, arrays)
    with zipfile.ZipFile(tmp_path / "edited", "w") as archive:
        archive.writestr("fit.json", json.dumps(saved))
        for name, array in arrays.items():
            with archive.open(name, "w") as member:
                np.save(member, array)
    with pytest.raises(vb.InputError, match="damaged"):
        vb.load(tmp_path / "edited")


def test_version_1_migrates_to_the_present_keys(fresh):
    old, new = migrated(document(FIXTURES / "fit-1.vbill")), document(fresh)
    assert old.keys() == new.keys()
    assert (old["model"].keys(), old["diagnostics"].keys()) == (new["model"].keys(), new["diagnostics"].keys())
    assert old["model"]["groups"] == [{"name": "g", "effects": ["Intercept"], "integration": "the closed form"}]
    fit = vb.load(FIXTURES / "fit-1.vbill")
    assert (fit.seed, fit.diagnostics.error_budget) == (None, {})


def test_the_recorded_seed_repeats_a_fit_that_had_none(tmp_path, capsys):
    first = vb.fit("n ~ x", table(), family="poisson")
    first.save(tmp_path / "f")
    again = vb.fit("n ~ x", table(), family="poisson", seed=vb.load(tmp_path / "f").seed)
    pd.testing.assert_frame_equal(again.summary(), first.summary(), check_exact=True)
    assert f"seed {first.seed}\n" in repr(first)
    assert main(["summary", str(tmp_path / "f"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["seed"], printed["diagnostics"]["error_budget"]) == (first.seed, first.diagnostics.error_budget)


def test_the_summary_gives_the_budget_and_only_a_khat_that_means_something():
    fit = vb.fit("n ~ x", table(), family="poisson", seed=0)
    run = fit.diagnostics
    assert run.error_budget["total"] == pytest.approx(np.max(fit.mcse / fit.sd))
    assert f"total {run.error_budget['total']:.0e}\n" in repr(fit)
    assert run.ratio_spread < 0.3
    assert "too little for khat" in repr(fit)
    spread = dataclasses.replace(fit, diagnostics=dataclasses.replace(run, khat=0.81, khat_applies=True))
    assert ", khat 0.81\n" in repr(spread)
