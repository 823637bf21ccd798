import numba
import numpy as np
import pytest

from vbill_dask.families.links import Probit
from vbill_dask.likelihood.kernels.lanes import LANES, across, in_lanes, read, some, where
from vbill_dask.likelihood.kernels.simd import exp, probit_terms


@numba.njit
def _read_into(values, first, out):
    in_lanes(out)[0] = read(values, first)


@numba.njit
def _exp_of(values, out):
    for i in range(len(values)):
        in_lanes(out)[i] = exp(in_lanes(values)[i])


@numba.njit
def _probit_of(y, eta, out):
    for i in range(len(y)):
        found = in_lanes(out)[i]
        found[0], found[1], found[2] = probit_terms(in_lanes(y)[i], 1.0, in_lanes(eta)[i])


@numba.njit
def _positive_sum(values):
    x = read(values, 0)
    return across(where(x > 0, x, 0)), some(x > 0)


@pytest.mark.parametrize("stride", [1, 3, -1, 0])
def test_reading_repeats_the_last_value_and_never_passes_it(stride):
    whole, out = np.arange(200.0), np.empty((1, LANES))
    values = (whole[::stride] if stride else np.broadcast_to(7.0, 200))[:37]
    for first in range(37):
        _read_into(values, first, out)
        np.testing.assert_array_equal(out[0], values[np.minimum(first + np.arange(LANES), 36)])


def test_exp_is_numpys_within_its_range_and_held_beyond():
    values = np.random.default_rng(0).uniform(-900, 400, (500, LANES))
    values[0, :4], out = (0, -np.inf, np.inf, 1e-300), np.empty_like(values)
    _exp_of(values, out)
    np.testing.assert_allclose(out, np.exp(np.clip(values, -700, 250)), rtol=1e-13)


def test_the_probit_is_scipys_far_into_both_tails():
    rng = np.random.default_rng(0)
    eta, y = np.sinh(rng.uniform(-12, 12, (500, LANES))), rng.integers(2, size=(500, LANES)) * 1.0
    eta[0, :2], out = 0, np.empty((500, 3, LANES))
    _probit_of(y, eta, out)
    for k, (expected, tolerance) in enumerate(zip(Probit.binomial(y, None, eta), (1e-12, 1e-8, 1e-6), strict=True)):
        np.testing.assert_allclose(out[:, k], expected, rtol=tolerance, atol=1e-200)


def test_masks_choose_lane_by_lane():
    assert _positive_sum(np.arange(LANES) - 12.0) == (6, True)
    assert _positive_sum(-np.ones(LANES)) == (0, False)
