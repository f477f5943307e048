import pytest

from nchlib import Case, InputError
from nchlib.case.yamlio import parse_yaml

TEXT = "# größe\nepsilon: 1E-1\ninitial: x^2\nT-End: 1\nsteps: 010\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \t\n"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (tmp_path / "case.yaml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert Case.from_file(tmp_path / "case.yaml") == Case(
        epsilon=0.1, initial="x^2", t_end=1, steps=10
    )


BOMB = "a0: &a0 [1, 1, 1, 1]\n" + "".join(
    f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}, *a{i - 1}, *a{i - 1}]\n" for i in range(1, 30)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: duplicate key 'a', first on line 1"),
        ("a:\n  b: 1\n  B: 2\n", "line 3: duplicate key"),
        ("a:\n\tb: 1\n", "line 2: a tab"),
        ("a: [1, 2\nb: 3\n", "line 2: .*brackets"),
        ("a: " + "[" * 5000, "limit of 20 levels"),
        (BOMB, "limit of 200,000 values"),
        ("a: &a [*a]", "limit of 200,000 values"),
        ("a: !!python/name:os.getcwd", "line 1: could not determine a constructor"),
        ("a: \x00", "not YAML"),
    ],
)
def test_problems_are_named_with_their_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "file")


def test_anchors_and_merges():
    assert parse_yaml("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}", "")["b"] == {"p": 1, "q": 3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "found nothing"),
        (b"#" * 3_000_000, "larger than the limit"),
        (b"a: 1\nb: \xe9", "line 2"),
    ],
)
def test_unusable_files(tmp_path, content, message):
    (tmp_path / "case.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        Case.from_file(tmp_path / "case.yaml")
