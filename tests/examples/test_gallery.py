"""The gallery's page and pictures follow the examples, and each example is tested."""

from pathlib import Path

from shipped_examples import EXAMPLES, gallery


def test_the_gallery_is_current():
    assert gallery.PAGE.read_text(encoding="utf-8") == gallery.page(), "run `make gallery`"
    assert {picture.stem for picture in gallery.PICTURES.iterdir()} == set(EXAMPLES)


def test_every_example_has_a_test():
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("test_*.py"))
    assert EXAMPLES and not [name for name in EXAMPLES if f"def test_{name}(" not in tests]
