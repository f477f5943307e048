import numpy as np
import pytest
import tifffile
from initial.reading import doubts_of, read_field
from PIL import Image

LEVELS = np.random.default_rng(0).integers(0, 256, (7, 5, 11), np.uint8)
FIELD = 2 * (LEVELS / 255) - 1


def frames(values):
    """As a viewer shows them: [z, row from the top, column]."""
    return np.ascontiguousarray(values.T[:, ::-1])


def by_pillow(path, stack):
    first, *rest = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def page_by_page(path, stack):
    with tifffile.TiffWriter(path) as file:
        for frame in stack:
            file.write(frame)


WRITERS = [
    tifffile.imwrite,
    lambda path, stack: tifffile.imwrite(path, stack, imagej=True, byteorder=">"),
    lambda path, stack: tifffile.imwrite(path, stack, imagej=True, truncate=True, byteorder=">"),
    lambda path, stack: tifffile.imwrite(path, stack, truncate=True),
    lambda path, stack: tifffile.imwrite(path, stack, ome=True),
    lambda path, stack: tifffile.imwrite(path, stack, compression="zlib", metadata=None),
    lambda path, stack: tifffile.imwrite(path, stack, bigtiff=True, tile=(16, 16)),
    by_pillow,
    page_by_page,
]


@pytest.mark.parametrize("save", WRITERS)
def test_stacks(tmp_path, geometry_of, refusal, save):
    path, grid, single = tmp_path / "a.tif", geometry_of(FIELD.shape), FIELD.astype("f4")
    for stored, field in ((single, single), (LEVELS * np.uint16(257), FIELD), (LEVELS, FIELD)):
        save(path, frames(stored))
        np.testing.assert_allclose(read_field(path, grid), field, atol=1e-15)
        np.testing.assert_array_equal(read_field(path, grid, mapping=lambda value: value), stored)
    assert "initial_index" in refusal(path, geometry_of((7, 5)))
    np.testing.assert_array_equal(read_field(path, geometry_of((7, 5)), index=-2), FIELD[..., -2])
    whole = path.read_bytes()
    for share in (0.1, 0.3, 0.5, 0.7):
        path.write_bytes(whole[: int(share * len(whole))])
        assert "cut short" in refusal(path, grid, resample=True)


def test_hyperstacks(tmp_path, geometry_of, refusal):
    path, grid = tmp_path / "a.tif", geometry_of(FIELD.shape)
    for axes, axis in (("TZYX", 0), ("ZCYX", 1)):
        both = np.stack([frames(255 - LEVELS), frames(LEVELS)], axis)
        tifffile.imwrite(path, both, imagej=True, metadata={"axes": axes})
        assert "2 stacks of 11 slices" in refusal(path, grid)
        np.testing.assert_array_equal(read_field(path, grid, index=1), FIELD)
    assert "several axes" in refusal(path, geometry_of((7, 5)), index=1)


def test_one_frame_of_doubles_and_refusals(tmp_path, geometry_of, refusal):
    path, grid = tmp_path / "a.tif", geometry_of((7, 5))
    tifffile.imwrite(path, frames(FIELD)[0])
    np.testing.assert_array_equal(read_field(path, grid), FIELD[..., 0])
    assert "remove initial_index" in refusal(path, grid, index=0)
    assert "transpose" not in refusal(path, geometry_of((5, 7)))
    page_by_page(path, [frames(LEVELS)[0], LEVELS[0]])
    assert "one size" in refusal(path, grid, index=0)
    tifffile.imwrite(path, frames(LEVELS)[:3], photometric="rgb", planarconfig="separate")
    assert "minisblack" in refusal(path, geometry_of((7, 5, 3)))
    tifffile.imwrite(path, frames(LEVELS)[0], metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(60000)
    assert "limit" in refusal(path, grid, resample=True)


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
def test_a_folder_of_slices(tmp_path, geometry_of, refusal, suffix):
    grid = geometry_of(FIELD.shape)
    for place, frame in enumerate(frames(LEVELS), start=1):
        Image.fromarray(frame).save(tmp_path / f"scan3_{place}{suffix}")
    for name in ("notes.txt", f"._scan3_1{suffix}"):
        (tmp_path / name).write_text("a remark")
    np.testing.assert_array_equal(read_field(tmp_path, grid), FIELD)
    np.testing.assert_array_equal(read_field(tmp_path, geometry_of((7, 5)), index=9), FIELD[..., 9])
    fifth = tmp_path / f"scan3_5{suffix}"
    for odd in (LEVELS[0], frames(LEVELS)[0].astype(np.uint16)):
        Image.fromarray(odd).save(fifth)
        assert f"'{fifth.name}' has" in refusal(tmp_path, grid, resample=True)
    fifth.write_bytes(fifth.read_bytes()[:60])
    assert fifth.name in refusal(tmp_path, grid)
    for name, words in (
        ("scan4_5", "no clear order"),
        ("view", "differ in"),
        ("scan3_12", "missing"),
    ):
        fifth = fifth.rename(fifth.with_stem(name))
        assert words in refusal(tmp_path, grid, resample=True)


def test_a_stack_with_one_directory_keeps_its_tags_and_axes(tmp_path, geometry_of):
    path, grid = tmp_path / "a.tif", geometry_of(FIELD.shape)
    both = np.stack([frames(255 - LEVELS), frames(LEVELS)])
    tifffile.imwrite(path, both, imagej=True, truncate=True, metadata={"axes": "TZYX"})
    np.testing.assert_array_equal(read_field(path, grid, index=1), FIELD)
    tifffile.imwrite(path, both[0], truncate=True, photometric="miniswhite")
    np.testing.assert_array_equal(read_field(path, grid), FIELD)
    inverted = np.tile(257 * np.arange(256, dtype=np.uint16)[::-1], (3, 1))
    tifffile.imwrite(path, both[0], imagej=True, truncate=True, colormap=inverted)
    np.testing.assert_array_equal(read_field(path, grid), FIELD)


@pytest.mark.parametrize("mask", [LEVELS > 127, LEVELS[..., 0] > 127], ids=["stack", "frame"])
def test_a_bool_array_from_tifffile_warns_that_true_is_black(tmp_path, geometry_of, mask):
    path, grid = tmp_path / "a.tif", geometry_of(mask.shape)
    tifffile.imwrite(path, np.flip(mask.T, -2))
    (doubt,) = doubts_of(path, grid)
    assert "`initial_map: 2*value - 1` to make True the phase +1" in doubt
    advised = {"mapping": lambda value: 2 * value - 1}
    np.testing.assert_array_equal(read_field(path, grid, **advised), np.where(mask, 1, -1))
    np.testing.assert_array_equal(read_field(path, grid), np.where(mask, -1, 1))
    assert doubts_of(path, grid, **advised) == []
    tifffile.imwrite(path, np.flip(mask.T, -2), photometric="minisblack")
    assert doubts_of(path, grid) == []
