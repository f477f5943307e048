"""Reading the mask of a region, and starts that have holes beyond a region."""

import dataclasses
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from PIL import Image
from scipy.ndimage import gaussian_filter

from nchlib import Case, InputError
from nchlib.case.masks import MaskKey
from nchlib.costs.estimates import estimate
from nchlib.equation.equation import Equation
from nchlib.geometry.geometry import geometry_of
from nchlib.initial.field import start_of, with_mask_read

pytestmark = pytest.mark.usefixtures("here")
CASE = Case(epsilon=0.3, n=[12, 8], boundary="no_flux", initial=0.1, t_end=1, steps=1)
MASK = np.random.default_rng(0).random((12, 8)) < 0.6
GRID = geometry_of(CASE)
COORDS = dict(zip("xy", GRID.nodes, strict=True))
DISC = CASE.replace(region="hypot(x - 0.1, y) < 0.7", n=24)


def inside(region, case=CASE, **changes):
    return geometry_of(with_mask_read(case.replace(region=region, **changes))).inside


def start(case, **changes):
    return start_of(Equation(case.replace(**changes)))


def save_image(path, values, **options):
    Image.fromarray(np.ascontiguousarray(values.T[::-1])).save(path, **options)


def save_hdf5(path, mask):
    with h5py.File(path, "w") as file:
        file["pores"] = mask


def save_table(path, values):
    xr.DataArray(values, COORDS, name="value").to_dataframe().to_csv(path, na_rep="nan")


WRITERS = {
    "bits.png": save_image,
    "grey.png": lambda path, mask: save_image(path, np.where(mask, 220, 30).astype("u1")),
    "labels.png": lambda path, mask: save_image(path, mask.astype("u1")),
    "deep.tif": lambda path, mask: save_image(path, 4095 * mask.astype("u2")),
    "bool.npy": np.save,
    "signs.npy": lambda path, mask: np.save(path, 2.0 * mask - 1),
    "field.npy": lambda path, mask: np.save(path, np.where(mask, GRID.mesh["x"], np.nan)),
    "logical.mat": lambda path, mask: scipy.io.savemat(path, {"pores": mask}),
    "bool.h5": save_hdf5,
    "turned.nc": lambda path, mask: xr.DataArray(mask, COORDS, name="m").T.to_netcdf(path),
    "matrix.txt": lambda path, mask: np.savetxt(path, 255 * mask, "%d"),
    "table.csv": lambda path, mask: save_table(path, mask.astype(int)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_mask(name):
    WRITERS[name](name, MASK)
    assert np.array_equal(inside(name), MASK)


def test_stacks_have_the_orientation_of_an_initial_field(here):
    mask = np.random.default_rng(1).random((6, 5, 4)) < 0.5
    frames = 255 * mask.T[:, ::-1].astype("u1")
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    (here / "scan").mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(f"scan/{index}.png")
    case = CASE.replace(domain=[[0, 1]] * 3, n=mask.shape)
    for name in ("stack.tif", "scan/"):
        assert np.array_equal(inside(name, case), start(case, initial=name).field > 0)
        assert np.array_equal(inside(name, case), mask)


def test_arrays_are_masks_and_tell_cases_apart():
    assert np.array_equal(inside(MASK), MASK)
    assert np.array_equal(inside(xr.DataArray(MASK, COORDS).T), MASK)
    case = CASE.replace(region=MASK)
    assert case == pickle.loads(pickle.dumps(case)) != CASE.replace(region=~MASK)
    with pytest.raises(InputError, match=r"region: the mask was given in Python"):
        inside(case.to_dict()["region"])


@pytest.mark.parametrize("name", ["smooth.png", "lossy.jpg"])
def test_smoothed_edges_are_split_midway(name):
    disc = geometry_of(DISC.replace(n=64)).inside
    shades = gaussian_filter(255.0 * disc, 0.8).round().astype("u1")
    save_image(name, shades)
    found = inside(name, n=64)
    assert (found != (shades > 127))[abs(shades - 127.5) > 20].sum() == 0
    assert (found != disc).sum() <= 8


RAMP = np.linspace(0, 255, MASK.size).reshape(MASK.shape).astype("u1")
NOISE = np.random.default_rng(2).random(MASK.shape)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("a.png", RAMP, "96 shade.*unclear"),
        ("a.png", np.where(MASK, 250, 200).astype("u1"), "2 shade.*unclear"),
        ("a.png", np.zeros_like(RAMP), "no cell inside"),
        ("a.npy", NOISE, "96 different values.*unclear"),
        ("a.npy", MASK + 1, "values 1, 2.*unclear"),
        ("a.npy", -1 * MASK, "values -1, 0.*unclear"),
        ("a.npy", MASK + 1 * (NOISE > 0.5), "values 0, 1, 2.*unclear"),
        ("a.npy", np.where(NOISE > 0.9, np.nan, MASK), "two levels and also NaN"),
        ("a.npy", MASK.T, "transpose"),
        ("a.npy", MASK[::2, ::2], "set resample: true"),
        ("a.npy", np.stack([MASK] * 3), "save the mask alone"),
        ("a.npz", {"pores": MASK, "grains": ~MASK}, "several arrays.*save the mask alone"),
        ("a.tif", MASK.T, "min-is-white"),
        ("a.bmp", None, "No such file"),
    ],
)
def test_what_is_no_plain_mask_is_refused(name, values, cause):
    writers = {"png": save_image, "npy": np.save, "tif": tifffile.imwrite, "bmp": lambda *_: None}
    writers["npz"] = lambda path, arrays: np.savez(path, **arrays)
    writers[name[2:]](name, values)
    with pytest.raises(InputError, match=rf"^region: {name}: .*{cause}") as caught:
        inside(name)
    assert "initial" not in str(caught.value)


@pytest.mark.parametrize("boundary", ["periodic", "no_flux", "truncated"])
def test_a_node_takes_the_nearest_cell(boundary):
    counts = np.subtract(MASK.shape, boundary == "truncated").tolist()
    coarse = geometry_of(with_mask_read(CASE.replace(region=MASK, n=counts, boundary=boundary)))
    for counts in np.random.default_rng(3).integers(5, 40, (10, 2)).tolist():
        other, nearest = dataclasses.replace(coarse, counts=tuple(counts)), []
        for ours, theirs in zip(other.nodes, coarse.nodes, strict=True):
            gaps = abs(ours[:, None] - theirs)
            gaps = np.minimum(gaps, 2 - gaps) if boundary == "periodic" else gaps
            nearest.append(gaps <= gaps.min(1, keepdims=True) + 1e-9)  # two, at a tie
        for wanted in (True, False):
            is_offered = nearest[0] @ (wanted == MASK) @ nearest[1].T
            assert is_offered[other.inside == wanted].all()


def test_a_file_is_read_once_for_all_grids_and_not_for_costs(monkeypatch):
    save_image("a.png", MASK)
    read, calls = MaskKey.read, []
    monkeypatch.setattr(MaskKey, "read", lambda *a, **k: calls.append(a) or read(*a, **k))
    case = CASE.replace(region="a.png")
    assert estimate(case).seconds > 0 and not calls
    doubled = np.kron(MASK, np.ones((2, 2)))
    assert np.array_equal(dataclasses.replace(geometry_of(case), counts=(24, 16)).inside, doubled)
    assert np.array_equal(geometry_of(vars(case) | {"n": (24, 16)}).inside, doubled)
    assert len(calls) == 1
    assert np.array_equal(inside("a.png", n=[24, 16], resample=True), doubled)


def test_a_parameter_named_region_is_no_mask():
    case = CASE.replace(parameters={"region": 1}, region=0.25, initial="region")
    assert (start(case).field == 0.25).all()


@pytest.mark.parametrize("form", ["array", "function", "a.npy", "a.txt", "a.csv"])
def test_a_start_may_have_holes_beyond_the_region_but_not_inside(form):
    def given(values):
        writers = {"a.npy": np.save, "a.txt": np.savetxt, "a.csv": save_table}
        if form in writers:
            return writers[form](form, values) or form
        return values if form == "array" else lambda x, y: values

    case, values = CASE.replace(region=MASK), np.where(MASK, NOISE, np.nan)
    field, doubts, _ = start(case, initial=given(values))
    assert np.allclose(field, values, 0, 1e-15, equal_nan=True) and not doubts
    values[tuple(first := np.argwhere(MASK)[5])] = np.nan
    place = f"x = {GRID.nodes[0][first[0]]:.4g}, y = {GRID.nodes[1][first[1]]:.4g}"
    with pytest.raises(InputError, match=f"^initial: .*inside the region at {place}, 1 in all"):
        start(case, initial=given(values))


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
def test_a_start_with_holes_is_resampled(boundary):
    case = DISC.replace(boundary=boundary, initial="0.5*x + 0.1")
    coarse = start(case).field
    for n in (16, 61):
        found, wanted = start(case, n=n, initial=coarse, resample=True), start(case, n=n)
        assert np.array_equal(np.isnan(found.field), np.isnan(wanted.field)) and not found.doubts
        assert np.nanmax(abs(found.field - wanted.field)) < 0.5 * 2 / 24  # one cell's slope
    with pytest.raises(InputError, match="inside the region"):
        start(case, n=61, initial=coarse, resample=True, region="hypot(x, y) < 0.99")


def test_the_warnings_about_a_start_look_only_at_the_region():
    case = DISC.replace(boundary="periodic")
    front = start(case, region=None, initial="tanh(5*x)").field
    for initial in ("tanh(5*x)", front):
        assert not start(case, initial=initial).doubts
        assert "periodic wall in x" in start(case, initial=initial, region="y*y < 0.2").doubts[0]
    disc = geometry_of(case).inside
    assert not start(case, initial=np.where(disc, np.sign(front + 1e-9), 0)).doubts
    assert "only the values 0, 1" in start(case, initial=np.where(disc, front > 0, 0.5)).doubts[0]
