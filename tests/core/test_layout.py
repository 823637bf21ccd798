import numpy as np
import pytest

from vbill_dask.core.covariance import Covariance, effect_parameters, effect_root
from vbill_dask.core.layout import Coefficients, Intercept, Layout, Variances

LAYOUT = Layout(
    (
        Coefficients("mean", ("Intercept", "sigma", "log_var(x)")),
        Coefficients("zero", ("x",)),
        Intercept("log_sigma"),
        Variances("g", ("a", "b", "c")),
    )
)


def test_blocks_are_found_by_role_and_not_by_name():
    assert LAYOUT.names[2:6] == ["log_var(x)", "zero~x", "log_sigma", "log_var(a|g)"]
    assert LAYOUT.log_variances.tolist() == [5, 6, 7]
    assert [span for _, span in LAYOUT.predictors] == [slice(0, 3), slice(3, 4), slice(4, 5)]


@pytest.mark.parametrize("seed", range(5))
def test_natural_scales_give_back_the_covariance(seed):
    root = np.random.default_rng(seed).normal(size=(3, 5))
    cov, point = root @ root.T, np.r_[np.zeros(4), np.log(2), effect_parameters(root)]
    found = {each.name: each.transform(point[None, each.positions])[0] for each in LAYOUT.natural}
    sd = np.sqrt(cov.diagonal())
    np.testing.assert_allclose(list(found.values()), [2, *sd, *(cov / sd / sd[:, None])[np.triu_indices(3, 1)]])
    assert list(found)[::4] == ["sigma_", "cor(a,b|g)"]
    np.testing.assert_allclose(effect_root(point[5:], 3), Covariance.of(point[5:], (3,)).root)
