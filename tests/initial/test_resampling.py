import numpy as np
import pytest

from nchlib.initial.resampling import Resampling

BOUNDARIES = ["periodic", "no_flux", "truncated"]
SHAPES = [
    ((7,), (1000,)),
    ((1001,), (6,)),
    ((9, 4), (5, 13)),
    ((8, 6), (8, 12)),
    ((2, 3, 4), (5, 2, 7)),
]


def resampled(values, grid, boundaries, pixels=False):
    return Resampling(values.shape, grid, boundaries, pixels)(values)


def smooth(grid):
    return np.cos(np.pi * grid.mesh["x"]) * np.cos(4 * np.pi * grid.mesh["y"] / 3)


@pytest.mark.parametrize("target", BOUNDARIES)
@pytest.mark.parametrize("source", [*BOUNDARIES, None])
def test_mass_and_range_are_kept(geometry_of, source, target):
    for old_shape, new_shape in SHAPES:
        old, new = geometry_of(old_shape, source or "no_flux"), geometry_of(new_shape, target)
        values = np.random.default_rng(0).choice([-0.999, 0.999], old_shape)
        result = resampled(values, new, source and [source] * 3)
        assert result.shape == new_shape and np.abs(result).max() <= 0.999
        assert new.integrate(result) == pytest.approx(old.integrate(values), abs=1e-14)


@pytest.mark.parametrize("target", BOUNDARIES)
@pytest.mark.parametrize("source", BOUNDARIES)
def test_smooth_fields_converge_at_second_order(geometry_of, source, target):
    errors = []
    for n in (32, 64):
        old, new = geometry_of((n, 2 * n), source), geometry_of((3 * n, 5 * n), target)
        errors.append(np.abs(resampled(smooth(old), new, [source] * 3) - smooth(new)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_upsampling_leaves_no_stairs_and_no_shift(geometry_of):
    old, new = geometry_of((16,)), geometry_of((256,))
    exact = np.sin(np.pi * new.nodes[0])
    result = resampled(np.sin(np.pi * old.nodes[0]), new, None)
    assert np.abs(result - exact).max() < 0.02
    assert np.abs(np.diff(result)).max() <= np.abs(np.diff(exact)).max()


def test_downsampling_averages_what_it_cannot_resolve(geometry_of):
    np.testing.assert_allclose(
        resampled(np.tile([1.0, -1], 32), geometry_of((8,)), None), 0, atol=1e-14
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_fitting_field_is_untouched_and_a_single_value_spreads(geometry_of, field, boundary):
    grid = geometry_of(field.shape, boundary)
    np.testing.assert_array_equal(resampled(field, grid, None), field)
    np.testing.assert_array_equal(resampled(np.full((1, 1), 0.3), grid, [boundary] * 3), 0.3)
