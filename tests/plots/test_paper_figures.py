"""What makes a figure fit for a paper: markers, axes, options and a user's style."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from support import LINE, MIXTURE, call, checked, configure

import nchlib
from nchlib.analyses.analysis import ANALYSES
from nchlib.errors import InputError
from nchlib.plots import marks, style
from nchlib.plots.lines import Lines
from nchlib.plots.overview import plot_run
from nchlib.plots.scheme_looks import scheme_marker
from nchlib.registry import schemes
from nchlib.results.runs import Results

SMALL = {"epsilon": 0.1, "n": 16, "initial": "random", "t_end": 0.2, "steps": 40, "verify": False}
SMALL |= {"snapshots": [0, 0.05, 0.1, 0.2], "probes": {"top": {"max": "phi^2"}}}
UNSTABLE = {
    "scheme": ["bdf2", "bdf4"],
    "steps": [150, 30],
    "beta": [2, 0],
    "energy_scale": ["auto", 1e30],
}


def figure_of(folder, name, users_style=None, **options):
    """The figure of an analysis, which is not rendered."""
    with style.house_style(users_style):
        products = dict(
            ANALYSES[name].make(Results(folder), **options)
        )  # a figure follows its table
    return products[name]


def solved(folder, **study):
    configure(folder, study=study)
    call(folder)
    return folder / "results" / "study"


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A sound run and a diverged one, for each of two seeds."""
    case = SMALL | {"epsilon": 0.07, "n": 32, "t_end": 0.3, "snapshots": [0, 0.1, 0.2, 0.3]}
    folder = tmp_path_factory.mktemp("mixed")
    return solved(folder, case=case, pair=UNSTABLE, sweep={"seed": [0, 1]})


def test_every_scheme_has_its_own_marker(monkeypatch):
    monkeypatch.setattr(schemes, "own", dict.fromkeys(("mine", "yours"), schemes["bdf1"]))
    assert len({scheme_marker(name)["marker"] for name in schemes}) == len(schemes)


def test_curves_that_coincide_take_turns_with_their_markers():
    rows = [{"scheme": s, "t": t, "y": t} for s in ("cn", "bdf3") for t in np.linspace(0, 1, 99)]
    lines, (figure, (axis,)) = Lines(pd.DataFrame(rows), ["scheme"]), style.panels(1)
    lines.draw(axis, lines.table, "t", "y")
    first, second = lines.finish(figure).axes[0].lines
    assert not set(first.get_markevery()) & set(second.get_markevery())
    alone = Lines(pd.DataFrame({"t": [1, 2], "y": [1, 2]}), [], "bdf3")
    alone.loglog(other := Figure().add_subplot(), alone.table, "t", "y")
    shown = [handle.get_marker() for handle in figure.legends[0].legend_handles]
    assert shown == [first.get_marker(), other.lines[0].get_marker()] and len(set(shown)) == 2


@pytest.mark.parametrize(("name", "series"), [("energy", "energy"), ("probes", "top")])
def test_a_diverged_run_does_not_flatten_the_sound_ones(mixed, name, series):
    runs = Results(mixed).runs
    sound = np.concatenate([run.read(series)[0] for run in runs if run.status == "ok"])
    worst = max(run.read(series)[0].max() for run in runs if run.status == "diverged")
    axis = figure_of(mixed, name, yscale="linear").axes[0]
    low, high = axis.get_ylim()
    assert low < sound.min() < sound.max() < high < worst and np.ptp(sound) > 0.4 * (high - low)
    crosses = [line for line in axis.lines if line.get_label() == marks.UNSOUND]
    assert max(max(line.get_ydata()) for line in crosses) == high


def test_the_overview_of_a_diverged_run_shows_its_start(mixed, tmp_path, monkeypatch):
    run = next(run for run in Results(mixed).runs if run.status == "diverged")
    monkeypatch.setattr("nchlib.plots.overview.save", lambda figure, _: drawn.append(figure))
    drawn = []
    plot_run(run.path, tmp_path / "a.png")
    assert drawn[0].axes[0].images[0].get_clim() == pytest.approx((-1.5, 1.5))
    (axis,) = [axis for axis in drawn[0].axes if axis.get_ylabel() == "energy"]
    assert axis.get_ylim()[1] < 2 * run.read("energy")[0][0] < run.row["final_energy"]


def test_the_options_of_snapshots(mixed):
    select = {"seed": ["1"], "scheme": ["BDF2"]}
    figure = figure_of(
        mixed, "snapshots", times=[0.1, 0.3], select=select, cmap="gray", limits=[0, 1]
    )
    images = [image for axis in figure.axes for image in axis.images]
    wanted = nchlib.open_study(mixed).phi.sel(seed=1, scheme="bdf2", time=[0.1, 0.3])
    assert np.array_equal([image.get_array().T for image in images], wanted)
    assert {(image.get_cmap().name, image.get_clim()) for image in images} == {("gray", (0, 1))}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0.07]}, "t = 0.07.*from 0, 0.05, 0.1, 0.2, or add it"),
        ({"select": {"seed": 5}}, "no run with seed = '5'; choose from 0, 1"),
        ({"select": {"sead": 1}}, "not swept.*seed"),
        ({"select": {"seed": 1, "delta": 0.1}}, "none has all the values"),
        ({"select": 1}, "select: expected"),
        ({"cmap": "rdbu"}, "write RdBu"),
        ({"limits": [1, -1]}, "limits: give"),
    ],
)
def test_bad_options_of_snapshots_are_refused_before_any_run(tmp_path, options, message):
    pair = {"seed": [0, 1], "delta": [0.1, 0.12]}
    with pytest.raises(InputError, match=message):
        solved(tmp_path, case=SMALL, pair=pair, analyses=[{"snapshots": options}])
    assert not (tmp_path / "results").exists()


@pytest.mark.long
def test_a_new_option_redraws_and_solves_nothing(tmp_path):
    pictures = []
    for time in (0.1, 0.2):
        configure(tmp_path, study={"case": SMALL, "analyses": [{"snapshots": {"times": time}}]})
        runs = call(tmp_path)
        pictures.append((tmp_path / "results/study/snapshots.png").read_bytes())
    assert runs == [] and pictures[0] != pictures[1]


def test_a_users_style_sets_sizes_and_colours(mixed, tmp_path):
    (path := tmp_path / "a.mplstyle").write_text(
        "font.size: 17.6\nlines.linewidth: 2.8\nlines.markersize: 9\nimage.cmap: magma\n"
        "figure.figsize: 7, 5.8\naxes.prop_cycle: cycler(color=['r', 'g', 'b'])\n"
    )
    plain, styled = (figure_of(mixed, "energy", each) for each in (None, str(path)))

    def sizes(figure):
        (axis,), texts = figure.axes, figure.legends[0].get_texts()
        fonts = [text.get_size() for text in (axis.xaxis.label, *texts)]
        widths = [line.get_linewidth() for line in axis.lines if len(line.get_xdata())]
        return np.array(
            [figure.get_figheight(), *fonts, *widths, *(x.get_ms() for x in axis.lines)]
        )

    assert sizes(styled) == pytest.approx(2 * sizes(plain))
    assert styled.axes[0].lines[0].get_color() == "b"  # BDF2 is the third scheme
    assert (
        figure_of(mixed, "snapshots", str(path), times=[0]).axes[0].images[0].cmap.name == "magma"
    )


def test_a_kernel_with_a_pole_is_drawn_to_its_end(tmp_path):
    case = SMALL | {"kernel": "(r < delta)/r^1.5", "delta": 0.4, "steps": 2, "flux": "laplacian"}
    axis = figure_of(solved(tmp_path, case=case), "kernel").axes[0]
    x, profile = axis.lines[0].get_xydata().T
    assert x[profile > axis.get_ylim()[0]].max() == pytest.approx(0.4, rel=0.01)
    assert axis.get_yscale() == "log" and axis.get_xlim()[1] > 0.4


def test_coarsening_draws_what_its_table_says(tmp_path):
    case = LINE | {"epsilon": 0.15, "n": 32, "t_end": 3, "steps": 300, "verify": False}
    folder = solved(tmp_path, case=case | {"snapshots": {"log": 12}})
    with style.house_style():
        products = [*ANALYSES["coarsening"].make(Results(folder))]
    (fit,), figure = products[0][1].to_dict("records"), products[3][1]
    for axis, name, guide in (
        (figure.axes[0], "length", 1 / 3),
        (figure.axes[2], "energy", -1 / 3),
    ):
        ends = {line.get_label()[:6]: np.log(line.get_xydata()) for line in axis.lines}
        slopes = [np.polyfit(*ends[label].T, 1)[0] for label in ("fitted", "$t^{1/")]
        assert slopes == pytest.approx([fit[f"{name}_exponent"], guide])
    assert fit["note"] and fit["note"] in figure.get_supxlabel()


def test_a_notebook_shows_the_verdicts(mixed):
    study = nchlib.open_study(mixed)
    assert "4 runs in the study: 2 ok, 2 diverged; " in study._repr_html_()
    with xr.open_dataset(mixed / study.path.values.flat[-1]) as stored:
        assert re.search(r"Attributes.*\n +status: +diverged\n +accuracy_status:", repr(stored))
    run = checked(MIXTURE, n=16, t_end=0.01, verify=False)
    assert re.search(r"Attributes.*\n +status: +ok\n +accuracy_status: +unchecked", repr(run))
