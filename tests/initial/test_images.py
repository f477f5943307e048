import numpy as np
import pytest
from initial.reading import read_field
from PIL import Image

LEVELS = np.array([[255, 204, 0], [51, 102, 153]], np.uint8)  # as seen: the top row first
FIELD = np.array([[-0.6, 1.0], [-0.2, 0.6], [0.2, -1.0]])
ORIENTATION_TAG = 274


@pytest.fixture
def grid(geometry_of):
    return geometry_of(FIELD.shape)


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [(suffix, "L") for suffix in (".png", ".tif", ".TIFF", ".bmp", ".pgm", ".gif")]
    + [(".png", mode) for mode in ("P", "LA", "RGB", "RGBA")],
)
def test_grey_keeps_its_look(tmp_path, grid, suffix, mode):
    Image.fromarray(LEVELS).convert(mode).save(tmp_path / f"a{suffix}")
    np.testing.assert_allclose(read_field(tmp_path / f"a{suffix}", grid), FIELD, atol=1e-15)


@pytest.mark.parametrize("suffix", [".jpg", ".jpeg"])
def test_jpeg(tmp_path, grid, suffix):
    Image.fromarray(LEVELS).convert("RGB").save(tmp_path / f"a{suffix}", quality=100)
    np.testing.assert_allclose(read_field(tmp_path / f"a{suffix}", grid), FIELD, atol=0.02)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pgm"])
def test_sixteen_bits_and_one(tmp_path, grid, suffix):
    path = tmp_path / f"a{suffix}"
    kind = np.int32 if suffix == ".pgm" else np.uint16  # as every Pillow can write 16 bits
    Image.fromarray(LEVELS.astype(kind) * 256).save(path)
    np.testing.assert_allclose(read_field(path, grid), (FIELD + 1) * 256 / 257 - 1, atol=1e-15)
    Image.fromarray(LEVELS > 127).save(path)
    np.testing.assert_array_equal(read_field(path, grid), np.sign(FIELD))


def test_tiff_in_which_zero_is_white(tmp_path, grid):
    Image.fromarray(LEVELS.astype(np.uint16) * 257).save(tmp_path / "a.tif", tiffinfo={262: 0})
    np.testing.assert_allclose(read_field(tmp_path / "a.tif", grid), -FIELD, atol=1e-15)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg"])
def test_exif_orientation(tmp_path, grid, suffix):
    exif = Image.Exif()
    exif[ORIENTATION_TAG] = 6  # to be turned clockwise for viewing
    Image.fromarray(np.rot90(LEVELS)).save(tmp_path / f"a{suffix}", exif=exif, quality=100)
    np.testing.assert_allclose(read_field(tmp_path / f"a{suffix}", grid), FIELD, atol=0.02)


def test_resampling_keeps_opposite_edges_apart(tmp_path, geometry_of):
    Image.fromarray(LEVELS).save(tmp_path / "a.png")
    result = read_field(tmp_path / "a.png", geometry_of((30, 20)), resample=True)
    np.testing.assert_allclose(result[::29, ::19], FIELD[::2], atol=1e-14)
    assert result.mean() == pytest.approx(FIELD.mean(), abs=1e-14)


def test_refusals(tmp_path, grid, geometry_of, refusal):
    path, grey = tmp_path / "a.tif", Image.fromarray(LEVELS)
    for colour, words in (((200, 0, 0, 255), "is in colour"), ((0, 0, 0, 0), "is transparent")):
        image = grey.convert("RGBA")
        image.putpixel((2, 1), colour)
        image.save(path)
        assert f"2 from the left and 1 from the top {words}" in refusal(path, grid)
    grey.convert("I").save(path)
    assert "no black and white" in refusal(path, grid)
    grey.save(tmp_path / "a.gif", save_all=True, append_images=[grey.rotate(180)])
    assert "several frames" in refusal(tmp_path / "a.gif", grid)
    grey.save(path)
    assert "3 x 2 pixels (width x height)" in refusal(path, geometry_of((8, 8)))
    path.write_bytes(path.read_bytes()[:-2])
    assert "cut short" in refusal(path, grid)


@pytest.mark.parametrize("side", [9000, 90000])
def test_absurd_declared_size(tmp_path, grid, refusal, side):
    (tmp_path / "a.pgm").write_text(f"P5 {side} {side} 255 ")
    assert "limit" in refusal(tmp_path / "a.pgm", grid, resample=True)
