import random

import numpy as np
import pandas as pd
import pytest
from initial.reading import doubts_of, read_field

from nchlib.errors import InputError
from nchlib.grid import Grid
from nchlib.initial import resampling
from nchlib.initial.readers import point_tables


@pytest.fixture
def write(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return tmp_path / "a.csv"

    return save


def points(grid, values):
    mesh = np.meshgrid(*grid.nodes, indexing="ij")
    return pd.DataFrame(dict(zip([*grid.axes, "phi"], map(np.ravel, [*mesh, values]), strict=True)))


def bare(table, sep=" "):
    return table.to_csv(index=False, header=False, sep=sep)


def plane(x, y):
    return 0.3 * x - 0.2 * y


def paraview(table, mark):
    table = table.reindex(columns=["phi", "x", "y", "z"], fill_value=0)
    return f'"phi","Points{mark}0","Points{mark}1","Points{mark}2"\n' + bare(table, ",")


FORMS = {
    "plain": lambda t: t.to_csv(index=False),
    "index": lambda t: t.to_csv(),
    "hidden index": lambda t: t.reset_index(drop=True).to_csv(sep=" ", index_label=False),
    "reversed": lambda t: t.iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False, sep="\t"),
    "decimal commas": lambda t: "sep=;\nRun 3\n" + t.to_csv(index=False, sep=";", decimal=","),
    "paraview": lambda t: paraview(t, ":"),
    "paraview 5": lambda t: paraview(t, "_"),
    "comment": lambda t: f"# {', '.join(t.columns[::-1])}\n# by me\n" + bare(t.iloc[:, ::-1]),
    "units": lambda t: (
        " ".join(f"{name} [m]" for name in t.columns[::-1]) + "\n" + bare(t.iloc[:, ::-1])
    ),
    "comsol": lambda t: f"% Nodes: 20\n% {'    '.join(t.columns)} (1) @ t=0\n" + bare(t),
    "no header": bare,
    "other names": lambda t: t.set_axis([*"abcd"][: t.shape[1]], axis=1).to_csv(index=False),
    "gnuplot": lambda t: "\n".join(bare(part) for _, part in t.groupby("x")),
    "twice": lambda t: pd.concat([t, t[:3]]).to_csv(index=False),
    "words": lambda t: t.assign(phase="solid").to_csv(index=False).replace("\n", ",\r\n"),
    "rounded": lambda t: t.round({"x": 2, "y": 2, "z": 2}).to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(write, geometry_of, form):
    for shape, boundary in (((7,), "truncated"), ((7, 4), "periodic"), ((5, 4, 3), "no_flux")):
        grid, field = geometry_of(shape, boundary), np.random.default_rng(0).uniform(-1, 1, shape)
        path = write(FORMS[form](points(grid, field).sample(frac=1, random_state=0)))
        for resample in (False, True):
            np.testing.assert_array_equal(read_field(path, grid, resample=resample), field)
        assert doubts_of(path, grid) == []


def test_constant_coordinates_numbered_columns_and_encodings(write, grid, field):
    table = points(grid, field)
    flat = table.assign(z=0.5)[["x", "y", "z", "phi"]]
    upright = flat.rename(columns={"y": "z", "z": "y"})
    numbered = pd.DataFrame(table.to_numpy())
    texts = [bare(flat), upright.to_csv(), numbered.to_csv(), numbered.to_csv(index=False)]
    for text in (*texts, table.rename(columns={"phi": "z"}).to_csv(index=False)):
        for encoding in ("utf-8-sig", "utf-16", "cp1252"):
            np.testing.assert_array_equal(
                read_field(write(f"Écoulement\n{text}", encoding), grid), field
            )


def test_columns_and_times_are_chosen_by_name(write, grid, field, refusal):
    table = points(grid, field).assign(T=-field.ravel())
    path = write(table.to_csv())
    assert "'phi', 'T'; name one with initial_variable" in refusal(path, grid)
    np.testing.assert_array_equal(read_field(path, grid, variable="T"), -field)
    assert "choose from 'phi', 'T'" in refusal(path, grid, variable="mu")
    assert "remove initial_time" in refusal(path, grid, variable="phi", time=0)
    path = write(bare(table))
    assert "'column 3', 'column 4'" in refusal(path, grid)
    np.testing.assert_array_equal(read_field(path, grid, variable="column 4"), -field)
    series = pd.concat([points(grid, field * t).assign(t=t) for t in (0.5, 1)])
    path = write(series.to_csv())
    assert "initial_time to one of 0.5, 1" in refusal(path, grid)
    np.testing.assert_array_equal(read_field(path, grid, time=0.5), field / 2)
    assert "different values" in refusal(write(series.drop(columns="t").to_csv()), grid)


@pytest.mark.parametrize("boundary", ["periodic", "no_flux", "truncated"])
def test_another_grid_keeps_its_places(write, geometry_of, refusal, boundary):
    old, new = geometry_of((21, 31), boundary), geometry_of((9, 8), "no_flux")
    for form in ("plain", "no header"):
        path = write(FORMS[form](points(old, plane(**old.mesh))))
        assert "resample: true" in refusal(path, new)
        error = read_field(path, new, resample=True) - plane(**new.mesh)
        assert np.abs(error[1:-1, 1:-1]).max() < 1e-14


def test_scattered_and_graded_points(write, geometry_of, refusal, monkeypatch):
    grid = geometry_of((9, 8), "no_flux")
    cloud = np.random.default_rng(0).uniform((-1, 0), (1, 3), (1500, 2)).T
    graded = np.meshgrid(np.cos(np.linspace(0, np.pi, 12)), 3 * np.linspace(0, 1, 9) ** 2)
    for x, y in (map(np.ravel, graded), cloud):
        table = pd.DataFrame({"x": x, "y": y, "phi": plane(x, y)})
        path = write(table.to_csv())
        assert "resample: true" in refusal(path, grid)
        doubled = read_field(path, grid, resample=True, mapping=lambda value: 2 * value)
        np.testing.assert_allclose(doubled, 2 * plane(**grid.mesh), atol=1e-13)
    radius = np.hypot(x, (y - 1.5) / 1.5)
    for kept in (radius < 1, radius > 0.7, (x < 0) | (y < 1.5)):
        assert "uncovered" in refusal(write(table[kept].to_csv()), grid, resample=True)
    assert "part of the box" in refusal(write(table[x < 0].to_csv()), grid, resample=True)
    assert "header such as x,y,phi" in refusal(write(bare(table)), grid, resample=True)
    monkeypatch.setattr(resampling, "MAX_SCATTERED_POINTS", {2: 10})
    assert "limit" in refusal(write(table.to_csv()), grid, resample=True)


@pytest.mark.parametrize("form", ["plain", "no header"])
def test_a_table_with_rows_lost_is_never_stretched(write, geometry_of, refusal, form):
    grid = geometry_of((8, 4))
    table = points(grid, np.random.default_rng(0).random(grid.shape))
    parts = [table[:count] for count in range(7, 32)]
    for part in (*parts, table.drop(9), table[table.x != 0]):
        for target in (grid, geometry_of((16, 16))):
            assert "resample" not in refusal(write(FORMS[form](part)), target)
            assert refusal(write(FORMS[form](part)), target, resample=True)
    assert "cut short" in doubts_of(write(FORMS[form](table)[:-12]), grid)[0]


@pytest.mark.parametrize("names", ["x,y", "r,y", "t,x", "y,phi"])
def test_the_two_columns_of_a_plot(write, geometry_of, names):
    grid, values = geometry_of((5,)), [0.5, -0.25, 0.1, 0.9, 0.3]
    path = write(f"{names}\n" + bare(points(grid, values), ","))
    np.testing.assert_array_equal(read_field(path, grid, resample=True), values)


def test_a_profile_over_part_of_the_box_is_doubted(write, geometry_of):
    path = write(points(geometry_of((40,)), np.linspace(0, 0.9, 40))[:25].to_csv(index=False))
    assert "part of the box" in doubts_of(path, geometry_of((16,)), resample=True)[0]


def test_refusals(write, grid, field, geometry_of, refusal, monkeypatch):
    table = points(grid, field)
    cases = {
        "order of a flat list": bare(table[["phi"]]),
        "could be a table": bare(table[["phi", "x", "y"]]),
        "out of order": "# columns are y, x and then the field\n" + bare(table),
        "hole (a missing, NaN or infinite value) at x = -1, y = 0.75": table.assign(
            phi=table.phi.mask(table.index == 1)
        ).to_csv(),
        "has a hole": table.assign(vtkValidPointMask=table.index % 2).to_csv(),
        "vary in x, y, z": points(geometry_of((3, 3, 3)), np.zeros(27)).to_csv(),
        "no values": table.assign(phi=0).rename(columns={"phi": "z"}).to_csv(),
        "line 22, column 3: 'o.5' is not": table.to_csv(index=False) + "0,0,o.5\n",
        "line 22: has 2 cells": table.to_csv(index=False) + "0,0",
    }
    for words, text in cases.items():
        for resample in (False, True):
            assert words in refusal(write(text), grid, resample=resample)
    monkeypatch.setattr(point_tables, "MAX_POINTS", 15)
    assert "limit" in refusal(write(table.to_csv()), grid)


def test_a_narrow_matrix_of_the_grid_s_proportions_is_a_matrix(write):
    values = np.random.default_rng(0).random((40, 3))
    strip = Grid(((0, 40), (0, 3)), (80, 6), "no_flux")
    result = read_field(write(bare(pd.DataFrame(values))), strip, resample=True)
    assert result.mean() == pytest.approx(values.mean())


def test_damaged_tables_give_a_field_or_a_named_cause(write, geometry_of):
    draw = random.Random(0)
    pieces = [
        *'019,;\t "#%-.exyzt',
        "\n",
        "",
        "",
        "nan",
        "1e308",
        "-1e308",
        "inf",
        "\n\n",
        "0,0,0\n",
    ]
    grids = [geometry_of(shape) for shape in ((4,), (3, 2), (2, 3, 2))]
    tables = [points(grid, np.linspace(-1, 1, grid.size) ** 3) for grid in grids]
    texts = [form(table) for table in tables for form in FORMS.values()]
    for _ in range(400):
        text, grid = draw.choice(texts), draw.choice(grids)
        for _ in range(draw.randint(0, 3)):
            at = draw.randrange(len(text) + 1)
            text = text[:at] + draw.choice(pieces) + text[at + draw.choice([0, 1, 5, 500]) :]
        try:
            result = read_field(write(text), grid, resample=draw.random() < 0.6)
        except InputError as error:
            assert "cannot be read as" not in str(error), text  # the last resort
        else:
            assert result.shape == grid.shape and np.isfinite(result).all(), text
