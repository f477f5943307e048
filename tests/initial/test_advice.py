"""Maps, and what comes of doing as a message says."""

import re

import numpy as np
import pytest
import tifffile
from initial.reading import doubts_of, read_field
from PIL import Image

from nchlib.initial.files import read_field as reading

PLACES = np.arange(20).reshape(5, 4)


def advised(message):
    formula = re.search(r"`initial_map: (.*?)`", message)[1]
    return lambda values: eval(formula, {"value": values, "where": np.where})


def save(path, values):
    if path.suffix == ".npy":
        return np.save(path, values)
    rows = np.ascontiguousarray(values.T[::-1])
    if path.suffix == ".pgm":
        return path.write_bytes(f"P5 5 4 {values.max()}\n".encode() + rows.tobytes())
    if path.stem == "inverted":
        return tifffile.imwrite(path, rows, photometric="miniswhite")
    image = Image.fromarray(rows)
    if path.stem == "palette":
        image.putpalette([0, 0, 0, 200, 0, 0, 0, 200, 0, 0, 0, 200])
    return image.save(path)


@pytest.mark.parametrize("name", ["a.npy", "a.png", "a.gif", "a.tif", "inverted.tif"])
@pytest.mark.parametrize("levels", [(0, 1), (1, 2), (0, 1, 3)])
def test_the_advised_map_makes_phases_of_labels(tmp_path, grid, name, levels):
    labels, path = np.array(levels, np.uint8)[PLACES % len(levels)], tmp_path / name
    save(path, labels)
    (doubt,) = doubts_of(path, grid)
    assert f"values {', '.join(map(str, levels))}" in doubt
    field, doubts = reading(path, grid, mapping=advised(doubt))
    np.testing.assert_array_equal(field, np.where(labels == levels[-1], 1, -1))
    assert doubts == []


@pytest.mark.parametrize(("name", "kind"), [("palette.png", "u1"), ("a.tif", "i4")])
def test_labels_that_have_no_shade(tmp_path, grid, refusal, name, kind):
    save(path := tmp_path / name, (PLACES % 4).astype(kind))
    field = read_field(path, grid, mapping=advised(refusal(path, grid)))
    np.testing.assert_array_equal(field, np.where(PLACES % 4 == 3, 1, -1))


@pytest.mark.parametrize(("name", "kind"), [("a.npy", "i2"), ("a.png", "u2")])
def test_many_whole_numbers_are_spread(tmp_path, grid, name, kind):
    save(path := tmp_path / name, (200 * PLACES + 7).astype(kind))
    field = read_field(path, grid, mapping=advised(*doubts_of(path, grid)))
    np.testing.assert_allclose(field, 2 * PLACES / 19 - 1, atol=1e-15)


def test_what_is_right_as_it_is(tmp_path, grid, field):
    mask = (PLACES % 2).astype(np.uint8)
    files = {"a.png": mask * 255, "b.png": mask > 0, "c.pgm": mask, "a.npy": 2.0 * mask - 1}
    for name, values in files.items():
        save(tmp_path / name, values)
        result, doubts = reading(tmp_path / name, grid)
        assert doubts == [] and (result == 2.0 * mask - 1).all()
        assert (read_field(tmp_path / name, grid, mapping=lambda value: value) == values).all()


def test_a_map_comes_before_resampling_and_is_checked(tmp_path, grid, geometry_of, refusal):
    save(path := tmp_path / "a.npy", PLACES % 4)
    field = read_field(path, geometry_of((7, 9)), mapping=lambda value: value == 3, resample=True)
    assert field.mean() == pytest.approx(0.25)
    assert "not finite where value = 0" in refusal(path, grid, mapping=np.log)
    assert "turns into 0" in doubts_of(path, grid, mapping=lambda value: value == 255)[0]
    assert doubts_of(path, grid, mapping=lambda value: value) == []


def test_lists_in_arrays_are_not_resampled(tmp_path, grid, field, refusal):
    table = np.column_stack([*map(np.ravel, np.meshgrid(*grid.nodes)), field.ravel()])
    for values in (table, table.T, table[:, ::-1], table[:, 2:], table[:, 2], table[:, 2:].T):
        np.save(tmp_path / "a.npy", values)
        message = refusal(tmp_path / "a.npy", grid)
        assert "resample" not in message
        assert refusal(tmp_path / "a.npy", grid, resample=True) == message


def test_a_flat_field_at_many_times_is_not_resampled(tmp_path, geometry_of, refusal):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random((100, 32 * 24)))
    assert "flat list" in refusal(tmp_path / "a.npy", geometry_of((32, 24)), resample=True)


def test_transposes_repeated_ends_and_octave_text(tmp_path, geometry_of, field, refusal):
    np.save(path := tmp_path / "a.npy", np.tile(field.T, (2, 2)))
    assert "resample" not in refusal(path, geometry_of((30, 24)))
    assert "transpose" in doubts_of(path, geometry_of((30, 24)), resample=True)[0]
    np.save(path, np.pad(field, (0, 1), "wrap"))
    assert "repeats the first, so drop it" in refusal(path, geometry_of((5, 4)))
    (tmp_path / "a.mat").write_text("# name: u\n# type: sparse matrix\n1 1 0.5\n2 2 0.5\n")
    assert ".txt" not in refusal(tmp_path / "a.mat", geometry_of((2, 3)))
