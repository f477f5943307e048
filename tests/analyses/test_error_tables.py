"""The norms, references, published values and wide tables of the two analyses of convergence."""

import math
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import carry_out, make_geometry

import nchlib
from nchlib import Case
from nchlib.analyses import convergence
from nchlib.analyses.data.published_errors import read_published
from nchlib.analyses.measures.norms import NORMS
from nchlib.analyses.measures.rates import rates_against_finest
from nchlib.plots.wide_tables import WideTable
from nchlib.study import analyse

# phi_t = -(0.09 pi^2 + 1) phi for this wave, which the first-order scheme takes by backward Euler.
RATE = 0.09 * math.pi**2 + 1
DECAY = {"domain": [-1, 1], "n": 8, "epsilon": 0.3, "kernel": "local", "flux": "allen_cahn"}
DECAY |= {"potential": "phi^2/2", "beta": 1, "exact": f"exp(-{RATE}*t)*cos(pi*x)", "t_end": 0.1}
DECAY |= {"scheme": "semi_implicit1", "verify": False}
STEPS = np.array([4, 8, 24, 48])
OF_THE_WAVE = {"l2": 1, "max": 1, "h1": math.hypot(1, math.pi), "h-1": 1 / math.pi}


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    """Laying figures out would take most of the time."""
    monkeypatch.setattr(analyse, "save", lambda _, *paths: [path.touch() for path in paths])


@pytest.mark.parametrize("boundary", ["periodic", "no_flux", "truncated", ("periodic", "no_flux")])
def test_the_norms_of_a_wave(boundary):
    grid = make_geometry([[0, 2], [0, 3]], [48, 60], boundary)
    wave = np.cos(np.pi * grid.mesh["x"]) * np.cos(2 * np.pi * grid.mesh["y"] / 3)
    k2, of_wave, of_mean = np.pi**2 * (1 + 4 / 9), 6 / 4, 6 * 0.5**2
    squares = {"l2": of_wave, "h1": of_wave * (1 + k2), "h-1": of_wave / k2}
    for name, square in squares.items():
        assert NORMS[name].of(grid, wave - 0.5) ** 2 == pytest.approx(square + of_mean, rel=1e-6)
    assert NORMS["max"].of(grid, wave - 0.5) == pytest.approx(1.5, rel=3e-3)


def test_the_norms_of_a_field_with_a_slope_at_the_walls():
    grid = make_geometry([[0, 1]], 100, "truncated")
    ramp = grid.mesh["x"] - 0.5
    assert NORMS["h1"].of(grid, ramp) ** 2 == pytest.approx(1 / 12 + 1, rel=1e-4)
    assert NORMS["h-1"].of(grid, ramp) ** 2 == pytest.approx(1 / 120, rel=1e-3)


@given(st.floats(0.2, 30), st.lists(st.floats(1.1, 4), min_size=2, max_size=5))
def test_rates_against_the_finest_run_have_no_bias(order, ratios):
    sizes = 1 / np.cumprod([1, *ratios])
    rates = rates_against_finest(sizes, sizes[:-1] ** order - sizes[-1] ** order)
    assert math.isnan(rates[0]) and rates[1:] == pytest.approx([order] * (len(ratios) - 1))


def test_distances_that_do_not_fall_have_no_rate():
    assert np.isnan(rates_against_finest([8, 4, 2, 1], [1, 2, 0])).all()


def test_each_reference_and_norm_gives_the_errors_of_backward_euler(tmp_path, monkeypatch):
    monkeypatch.setattr(convergence, "_draw", lambda *_: "")
    ends = (1 + RATE * 0.1 / STEPS) ** -STEPS
    gaps = {"next": -np.diff(ends), "finest": ends[:-1] - ends[-1]}
    gaps["exact"] = ends - math.exp(-RATE * 0.1)
    asked = [("next", "h1"), ("finest", "h-1"), ("exact", "max"), ("exact", "l2")]
    analyses = [
        {"convergence": {"name": f"{reference}_{norm}", "reference": reference, "norm": norm}}
        for reference, norm in asked
    ]
    study = {"case": DECAY, "sweep": {"steps": STEPS.tolist()}, "analyses": analyses}
    folder = carry_out(tmp_path, study)
    for reference, norm in asked:
        table = pd.read_csv(folder / f"{reference}_{norm}.csv")
        assert np.allclose(table["error"], OF_THE_WAVE[norm] * gaps[reference], 1e-8, 0)
        assert np.allclose(table["rate"][1:], 1, 0, 0.04)
        wide = (folder / f"{reference}_{norm}_wide.md").read_text()
        assert f"| 8 | 0.0125 | {table['error'][1]:.2e} | {table['rate'][1]:.2f} |" in wide
        assert reference in wide and f"{NORMS[norm].name} norm" in wide


def test_grids_are_compared_with_the_finest_and_with_published_errors(tmp_path):
    """The trapezoid rule of `truncated` is of second order."""
    (tmp_path / "errors.csv").write_text("N,Error\n32,1e-4\n128,1e-6\n")
    case = {"domain": [-1, 1], "boundary": "truncated", "epsilon": 0.3, "initial": "x/2"}
    case |= {"t_end": 0.01, "steps": 2, "verify": False}
    options = {"reference": "finest", "norm": "max", "compare": "../errors.csv"}
    study = {"case": case, "sweep": {"n": [32, 48, 64, 128]}}
    folder = carry_out(tmp_path, study | {"analyses": {"space_convergence": options}})
    table = pd.read_csv(folder / "space_convergence.csv")
    assert np.allclose(table["rate"][1:3], 2, 0, 0.15)  # the plain slopes are 2.2 and 2.5
    assert [*table["paper_error"].fillna(0)] == [1e-4, 0, 0, 1e-6]
    assert table["paper_ratio"][0] == pytest.approx(table["error"][0] / 1e-4)
    assert "row 3 (n = 128, error = 1e-06) is for the finest run" in table["warnings"][3]
    assert "is for the finest run" in (folder / "space_convergence_wide.tex").read_text()


def test_a_published_row_that_matches_no_run_is_kept(tmp_path):
    rows = ["Scheme;dt;error;order", "BDF2;0,025;1e-3;-", "bdf2;1/80;2,5e-4;2", "bdf4;0,025;7e-6;"]
    (tmp_path / "errors.csv").write_text("\n".join(rows))
    study = {"case": DECAY, "sweep": {"scheme": ["bdf1", "bdf2"], "steps": [4, 8]}}
    folder = carry_out(
        tmp_path, study | {"analyses": {"convergence": {"compare": "../errors.csv"}}}
    )
    table = pd.read_csv(folder / "convergence.csv")
    assert [*table["paper_error"].fillna(0)] == [0, 0, 1e-3, 2.5e-4, 7e-6]
    assert table["paper_rate"][3] == 2 and table["scheme"][4] == "bdf4"
    for name in ("convergence.md", "convergence_wide.md", "convergence_wide.tex"):
        assert (
            "row 4 (scheme = bdf4, dt = 0.025, error = 7e-06) matches no run"
            in (folder / name).read_text()
        )


@pytest.mark.parametrize(
    ("column", "cell", "matched"),
    [
        ("dt", "7.81e-4", [1]),
        ("dt", "0.05/32", [0]),
        ("dt", "8e-4", []),
        ("steps", "2^6", [1]),
        ("n", "8 x 16", [0]),
        ("n", "8x8", [1]),
        ("scheme", "SAV-CN", [1]),
        ("start", "substeps", [0, 1]),
        ("relax", "no", []),
    ],
)
def test_cells_are_matched_as_papers_print_them(tmp_path, column, cell, matched):
    case = Case(epsilon=0.3, initial="x", t_end=0.05, steps=32, n=[8, 16])
    runs = [({}, case), ({}, case.replace(steps=64, n=8, scheme="sav_cn"))]
    found = []
    for index, (_, each) in enumerate(runs):
        rows = [{"steps": each.steps, column: cell, "error": 1}, {"steps": 1, "error": 1}]
        rows[1] |= {key: getattr(other := case.replace(steps=1, n=4), key) for key in {column}}
        pd.DataFrame(rows).to_csv(tmp_path / "errors.csv", index=False)
        entries = read_published(
            str(tmp_path / "errors.csv"), [*runs, ({}, other)], ["steps", "dt"]
        )
        found += [index] * (index in entries[0].runs)
    assert found == matched


@pytest.mark.parametrize(
    ("analysis", "options", "case", "text", "message"),
    [
        ("convergence", {"norm": "h_1"}, {}, "", "norm: unknown value"),
        ("convergence", {"reference": "exact"}, {"exact": None, "initial": 0}, "", "every run"),
        ("convergence", {}, {"scheme": "bdf4", "start": "exact"}, "", "take more than 3"),
        ("convergence", {}, {}, "dt,err\n1,1", "no column 'error'"),
        ("convergence", {}, {}, "stesp,error\n2,1", "'stesp' is not a key.*steps"),
        ("convergence", {}, {}, "n,error\n8,1", "no column steps or dt"),
        ("convergence", {}, {}, "steps,error\n2,one", "row 2, column 'error'"),
        ("convergence", {}, {}, "steps,error\n2,1\n2,3", "row 3: means the same run as row 2"),
        ("convergence", {}, {}, "steps,error\n5,1", "no row .* matches a run"),
        ("space_convergence", {"compare": "paper"}, {}, "", "a CSV file"),
        ("space_convergence", {"reference": "exact"}, {"source": "manufactured"}, "", "no error"),
    ],
)
def test_bad_options_are_refused_before_any_run(tmp_path, analysis, options, case, text, message):
    (tmp_path / "errors.csv").write_text(text)
    options = options | ({"compare": "../errors.csv"} if text else {})
    study = {"case": DECAY | case, "sweep": {"steps": [2, 4], "n": [8, 16]}}
    with pytest.raises(nchlib.InputError, match=message):
        carry_out(tmp_path, study | {"analyses": {analysis: options}})
    assert not (tmp_path / "results").exists()


def marked_table():
    sound = {"status": "ok", "accuracy_status": "verified", "accuracy_reason": "", "warnings": ""}
    rows = [
        {"initial": f"{k}*x^2 | 5% & π", "n": n, "h": h, "error": h**k, "rate": k} | sound
        for k in range(1, 8)
        for n, h in {"8x4": 0.5, "8x8": 0.5, "16x16": 0.25}.items()
    ]
    rows[1] |= {"accuracy_status": "doubtful", "accuracy_reason": "off by 7%"}
    rows[2] |= {"status": "diverged", "error": math.nan, "rate": math.nan}
    return WideTable(pd.DataFrame(rows), ["initial"], "n", "h", [""] * len(rows), [])


def test_a_wide_table_marks_its_doubtful_cells():
    head, _, *rows = marked_table().to_markdown().splitlines()
    assert head.startswith(r"| n | h | initial = 1\*x^2 \| 5% \& π error |")
    assert rows[0].startswith("| 8x4 | 0.5 | 5.00e-01 | 1.00 | 2.50e-01 | 2.00 |")
    assert rows[1].startswith("| 8x8 | 0.5 | 5.00e-01 (a) | 1.00 (a) | 2.50e-01 | 2.00 |")
    assert rows[2].startswith("| 16x16 | 0.25 | (b) |  | 6.25e-02 | 2.00 |")
    assert (
        "(a) Rests on a doubtful run: off by 7%" in rows and "(b) Rests on a diverged" in rows[-1]
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, with booktabs")
def test_pdflatex_compiles_a_wide_table(here):
    preamble = r"\documentclass{article}\usepackage{booktabs}"
    body = marked_table().to_latex()
    (here / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}", "ascii")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-2000:]
