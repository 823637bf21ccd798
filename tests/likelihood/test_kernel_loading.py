import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import assert_same, panel_table
from routing import forced
from scipy import special

import vbill_dask as vb
from vbill_dask.likelihood import kernels, sweep

SCRIPT = """
import numpy as np
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.rows import GLM
from vbill_dask.core.units import Units
model = GLM(find_family("bernoulli", None), ["x"], "y", large=True)
print(model.expand(Units({"X": np.ones((1, 1)), "y": np.ones(1)}), np.ones(1)).gradient[0])
"""


def slope(folder, **environment):
    command, settings = [sys.executable, "-c", SCRIPT], os.environ | environment
    return float(subprocess.run(command, cwd=folder, env=settings, capture_output=True, check=True).stdout)


@pytest.mark.slow
def test_an_upgrade_of_shared_source_is_not_served_from_the_old_cache(tmp_path):
    package = shutil.copytree(Path(vb.__file__).parent, tmp_path / "vbill_dask", ignore=shutil.ignore_patterns("*.nb?"))
    assert slope(tmp_path) == pytest.approx(special.expit(-1))
    (source,) = package.rglob("simd.py")
    source.write_text(source.read_text().replace("y - trials * mean, trials", "2 * (y - trials * mean), trials"))
    assert slope(tmp_path) == pytest.approx(2 * special.expit(-1))


def test_disabling_numba_falls_back_to_numpy(tmp_path):
    assert slope(tmp_path, NUMBA_DISABLE_JIT="1") == pytest.approx(special.expit(-1))


@pytest.mark.parametrize(
    ("formula", "route"),
    [
        ("y ~ x", "chosen"),
        ("y ~ C(g % 30)", "chosen"),
        ("y ~ x + (1 | g)", "integrated"),
        pytest.param("y ~ x + (1 | g)", "held", marks=pytest.mark.slow),
    ],
)
def test_kernels_that_do_not_compile_cost_only_speed(formula, route, monkeypatch):
    def fit():
        with forced(route):
            return vb.fit(formula, frame, family="bernoulli", seed=0)

    frame = panel_table(600, 5)
    monkeypatch.setattr(sweep, "_MIN_CELLS", 0)
    expected = fit()
    monkeypatch.setattr(kernels, "import_module", lambda name: np.gone_in_this_release)
    kernels.load.cache_clear()
    try:
        with pytest.warns(RuntimeWarning, match="will be slower"):
            assert_same(fit(), expected)
    finally:
        kernels.load.cache_clear()
