import numpy as np
import pytest
from scipy import stats
from support import make_geometry

from nchlib.analyses.coarsening import exponent, interval
from nchlib.analyses.measures.rates import cauchy_rates
from nchlib.analyses.measures.structure import structure
from nchlib.geometry.interpolation import interpolate
from nchlib.plots.curves import thinned_indices

BOX = ((0.0, 2.0), (-1.0, 3.0))


@pytest.mark.parametrize("steps", [[8, 16, 32, 64], [10, 15, 40, 50]])
def test_rates_are_exact_for_any_refinement(steps):
    dt = 1 / np.array(steps)
    np.testing.assert_allclose(cauchy_rates(dt, -np.diff(7 * dt**3)), [np.nan, 3, 3])


@pytest.mark.parametrize(
    ("boundary", "error"), [("periodic", 1e-13), ("no_flux", 1e-13), ("truncated", 1e-5)]
)
def test_interpolation_between_grids(boundary, error):
    fine, coarse = make_geometry(BOX, (40, 33), boundary), make_geometry(BOX, (7, 10), boundary)
    field, expected = (
        np.cos(np.pi * g.mesh["x"]) * np.cos(np.pi * (g.mesh["y"] + 1) / 2) for g in (fine, coarse)
    )
    np.testing.assert_allclose(interpolate(field, fine, coarse), expected, atol=error)


@pytest.mark.parametrize("boundary", ["periodic", "no_flux", "truncated"])
@pytest.mark.parametrize("axis", ["x", "y"])
def test_the_length_of_stripes_is_their_period(boundary, axis):
    grid = make_geometry(BOX, (32, 64), boundary)
    k, factor, length, _ = structure(
        np.broadcast_to(0.3 + np.cos(4 * np.pi * grid.mesh[axis]), grid.shape), grid
    )
    assert (length, k[factor.argmax()]) == pytest.approx((0.5, 4 * np.pi))


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
def test_the_correlation_length_of_sharp_stripes_is_their_period(boundary):
    grid = make_geometry(((-1.0, 1.0),), (512,), boundary)
    field = np.tanh(np.cos(2 * np.pi * grid.mesh["x"]) / (2 * np.pi * np.sqrt(2) * 0.01))
    found = structure(field, grid)
    assert found.correlation_length == pytest.approx(1) and found.length < 0.7
    assert np.isnan(structure(0 * field, grid).correlation_length)


@pytest.mark.parametrize(("ndim", "zero"), [(1, np.pi / 2), (2, 2.404826), (3, np.pi)])
def test_the_correlation_of_a_wave_is_averaged_over_directions(ndim, zero):
    grid = make_geometry(((0.0, 1.0),) * ndim, (16,) * ndim, "periodic")
    wave = np.broadcast_to(np.sin(6 * np.pi * grid.mesh["x"]), grid.shape)
    assert structure(wave, grid).correlation_length == pytest.approx(4 * zero / (6 * np.pi))


def test_white_noise_has_a_flat_structure_factor():
    grid = make_geometry(BOX, (128, 256), "periodic")
    _, factor, *_ = structure(np.random.default_rng(0).normal(0, 2, grid.shape), grid)
    assert factor[20:].mean() == pytest.approx(4 * grid.cell_volume, rel=0.03)


def test_exponents_and_their_intervals():
    t, samples = np.geomspace(1, 9, 5), [0.31, 0.35, 0.3, 0.36]
    assert exponent(t, 2 * t**0.3) == pytest.approx(0.3)
    assert interval(samples)[1:] == pytest.approx(
        stats.ttest_1samp(samples, 0).confidence_interval()
    )
    assert np.isnan(interval([0.3])[1])


def test_a_million_steps_shrink_to_an_outline_that_keeps_their_spikes():
    values = np.linspace(1, 0, 10**6)
    values[[77, 654_321]] = 5, -5
    kept = thinned_indices(values)
    assert len(kept) < 1300 and {0, 77, 654_321, 10**6 - 1} <= set(kept)
