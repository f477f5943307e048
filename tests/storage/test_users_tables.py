"""Tables with named columns are read as spreadsheets save them, and never misread."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nchlib import InputError
from nchlib.storage.users_tables import UsersTable


def read(folder, text, encoding="utf-8"):
    (path := folder / "t.csv").write_bytes(text.encode(encoding))
    return UsersTable(path)


@settings(max_examples=40)
@given(
    values=st.lists(st.floats(-0.99, 0.99), min_size=2, max_size=5),
    form=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (",", ",")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "# from figure 2, left\n", "Mesures à 20 degrés\n\n"]),
    index=st.booleans(),
)
def test_what_pandas_writes_is_read_back(
    tmp_path_factory, values, form, encoding, ending, title, index
):
    table = pd.DataFrame({"Time": values, "energy": values[::-1]})
    text = title + table.to_csv(sep=form[0], decimal=form[1], index=index) + f"{form[0]}\n\n"
    found = read(tmp_path_factory.getbasetemp(), text.replace("\n", ending), encoding)
    assert found.columns == ["Time", "energy"]
    np.testing.assert_array_equal(found.numbers(found.require("time")), values)
    np.testing.assert_array_equal(found.numbers("energy"), values[::-1])


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("sep=;\na;b\n1,500;2\n", {3: ["1.500", "2"]}),
        ("a\n0,25\n3\n", {2: ["0.25"], 3: ["3"]}),
        ("a   b\n1  \N{MINUS SIGN}2\n", {2: ["1", "-2"]}),
        ('a,b,\n"hypot(x, y)",\n\n,"[8, 4]"', {2: ["hypot(x, y)", ""], 4: ["", "[8, 4]"]}),
    ],
)
def test_other_habits(tmp_path, text, rows):
    assert read(tmp_path, text).rows == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b\n1,2\n"1,000",2\n', "row 3, column 'a': '1,000' can be read in two ways"),
        ("a;b\n0,5;1.024\n0,7;2\n", "row 2, column 'b': '1.024' can be read in two ways"),
        ("a,b\n1,1/2/2026\n", "row 2, column 'b': '1/2/2026' is a date"),
        ("a,b\n1,2\n1,0,5\n", "row 3, column 3: '5' has no heading"),
        ('a,b\n1,"2\n3,4\n', "quotation mark in row 2 is never closed"),
        ("a,A\n1,2\n", "column 'A': is there twice"),
        ("0.1,2\n3,4\n", "row 1: '0.1' is no name of a column"),
        ("a,b\n1,2\n3,4 mm\n", "row 3, column 'b': '4 mm' is not a number"),
        ("a,b\n", "has no rows"),
    ],
)
def test_a_fault_is_named_by_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text).numbers("b")
