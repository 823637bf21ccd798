import numpy as np
import pytest
from scipy import stats

from vbill_dask.diagnostics.pareto import pareto_k, ratio_spread


@pytest.mark.parametrize("shape", [0.3, 0.9, 1.5])
def test_pareto_k_finds_a_known_tail(shape):
    assert pareto_k(-shape * np.log((np.arange(20_000) + 0.5) / 20_000)) == pytest.approx(shape, abs=0.05)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("count", [128, 4000])
@pytest.mark.parametrize("scale", [1e-3, 0.05, 1.0, 5.0])
def test_pareto_k_is_arvizs_at_any_scale(count, scale):
    import arviz

    log_ratios = scale * np.random.default_rng(count).standard_normal(count) ** 3
    if hasattr(arviz, "psislw"):
        expected = arviz.psislw(log_ratios.copy(), reff=1.0)[1]
    else:  # from version 1, which takes log-likelihoods
        expected = pytest.importorskip("arviz_stats.base").array_stats.psislw(-log_ratios)[1]
    assert pareto_k(log_ratios) == pytest.approx(float(expected), abs=1e-6)
    assert ratio_spread(log_ratios) == pytest.approx(stats.variation(np.exp(log_ratios - log_ratios.max())))
