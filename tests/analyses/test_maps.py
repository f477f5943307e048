"""The analyses `morphology` and `map` in studies whose results are known in closed form."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import EXPLOSIVE, carry_out, configure

from nchlib.analyses.analysis import ANALYSES
from nchlib.analyses.map import EFFORTS, FINDINGS, WORDS
from nchlib.analyses.swept_keys import independent_keys
from nchlib.errors import InputError
from nchlib.plots import marks
from nchlib.results.plan import Axis, Plan
from nchlib.results.runs import Results
from nchlib.study.collect import OUTCOMES
from nchlib.study.config import Config

# In so short a time the field stays as it began: above 0 in a share arccos(-a/b)/pi of the line.
WAVES = {
    "parameters": {"a": 0, "b": 0.5},
    "initial": "a + b*cos(2*pi*x)",
    "domain": [-1, 1],
    "n": 64,
    "epsilon": 0.1,
    "t_end": 1e-9,
    "steps": 1,
    "verify": False,
    "probes": {"top": {"max": "phi"}},
}


def made(folder, analysis, **options):
    """Yield the tables and figures of an analysis in their order, without writing any."""
    for _, product in ANALYSES[analysis].make(Results(folder), **options):
        yield product


def table_of(folder, analysis, **options):
    """The first table of an analysis. No time goes into figures."""
    return next(made(folder, analysis, **options))


def drawn_marks(figure):
    labels = {line.get_label() for axis in figure.axes for line in axis.lines}
    return labels & marks.POINTS.keys()


def ticks(scale):
    return [label.get_text() for label in scale.get_ticklabels()]


def checked(folder, study):
    config = Config([Path(configure(folder, study=study))])
    config.check()
    return config.studies["study"]


@pytest.fixture(scope="module")
def waves(tmp_path_factory):
    """Three keys and two seeds. The event occurs only where a + b is 0.6 or more."""
    case = WAVES | {"initial_noise": 1e-3, "events": {"high": "top > 0.55"}}
    sweep = {"a": [0.1, -0.1], "seed": [0, 1]}
    pair = {"b": [0.2, 0.5, 0.5], "boundary": ["periodic", "periodic", "no_flux"]}
    study = {"case": case, "sweep": sweep, "pair": pair}
    return carry_out(tmp_path_factory.mktemp("waves"), study)


def test_a_measure_is_averaged_over_seeds_with_a_panel_for_a_third_key(waves):
    table, figure = made(waves, "map", value="fraction", level=0.05)
    exact = np.arccos((0.05 - table["a"]) / table["b"]) / np.pi
    assert [*table["fraction"]] == pytest.approx([*exact], abs=0.003)
    assert set(table["runs"]) == {2} and table["standard_deviation"].between(1e-7, 2e-3).all()
    assert [axis.get_title() for axis in figure.axes[:2]] == ["periodic", "no_flux"]
    assert ticks(figure.axes[0].xaxis) == ["\N{MINUS SIGN}0.1", "0.1"]
    shown = {text.get_position(): float(text.get_text()) for text in figure.axes[0].texts}
    assert shown[0, 1] == pytest.approx(np.arccos(0.15 / 0.5) / np.pi, abs=0.003)


def test_probes_results_and_events(waves):
    tops = table_of(waves, "map", value="top")
    assert [*tops["top"]] == pytest.approx([*(tops["a"] + tops["b"])], abs=0.004)
    settings = pd.read_csv(waves / "runs.csv").groupby(["a", "b", "boundary"], sort=False)
    energies = table_of(waves, "map", value="final_energy")["final_energy"]
    assert [*energies] == pytest.approx([*settings["final_energy"].mean()], rel=1e-14)
    events = table_of(waves, "map", value="event_high")
    assert [*events["event_high"].notna()] == [*(tops["top"] > 0.55)]


def test_every_result_that_is_not_a_sentence_can_be_drawn():
    sentences = {"status_reason", "accuracy_reason", "warnings"}
    assert {*WORDS, *EFFORTS, *FINDINGS} == OUTCOMES.keys() - sentences | {"n"}


def test_a_mean_that_lacks_a_seed_is_marked(waves, tmp_path):
    tops = [run.read("top")[0][0] for run in Results(waves).runs[1:5:3]]  # a = 0.1, b = 0.5
    case = WAVES | {"initial_noise": 1e-3, "events": {"high": f"top > {np.mean(tops)}"}}
    folder = carry_out(tmp_path, {"case": case, "sweep": {"a": [0.1, 0.2], "seed": [0, 1]}})
    table, figure = made(folder, "map", value="event_high")
    assert [*table["runs"]] == [1, 2]
    assert [*table["warnings"]] == ["only 1 of 2 seeds have a value", ""]
    assert drawn_marks(figure) == {marks.WARNED}


@pytest.mark.long
def test_a_diverged_run_is_marked_and_has_no_value(tmp_path):
    case = WAVES | EXPLOSIVE | {"steps": None, "n": 32, "dt": 0.05, "t_end": 2}
    folder = carry_out(tmp_path, {"case": case, "sweep": {"scheme": ["bdf1", "bdf4"]}})
    for value in ("top", "count", "final_energy", "status", "phi"):
        table, figure = made(folder, "map", value=value)
        assert table["status"][0] != "diverged" == table["status"][1]
        assert value in ("status", "phi") or [*table[value].isna()] == [False, True]
        assert marks.UNSOUND in drawn_marks(figure)
    table, figure = itertools.islice(made(folder, "morphology"), 2)
    assert [*table["count"].isna()] == [False, False, False, True]
    assert marks.UNSOUND in drawn_marks(figure)


def test_users_names_win(tmp_path):
    case = WAVES | {"parameters": {"a": 0, "fraction": 1}, "probes": {"count": {"max": "phi"}}}
    case |= {"initial": "a + fraction*cos(2*pi*x)"}
    folder = carry_out(tmp_path, {"case": case, "sweep": {"fraction": [0.25, 0.5]}})
    assert [*table_of(folder, "map", value="count")["count"]] == pytest.approx([0.25, 0.5])
    assert [*table_of(folder, "map", value="morphology_count")["morphology_count"]] == [2, 2]
    for table in table_of(folder, "map", value="fraction"), table_of(folder, "morphology"):
        assert {*table["fraction"]} == {0.25, 0.5}
        assert np.allclose(table["morphology_fraction"], 0.5)


def test_a_sample_is_drawn_against_each_key(tmp_path):
    sample = {"count": 8, "ranges": {"a": [-0.1, 0.1], "b": {"log": [0.005, 0.5]}}}
    table, figure = made(carry_out(tmp_path, {"case": WAVES, "sample": sample}), "map", value="top")
    assert [axis.get_xscale() for axis in figure.axes] == ["linear", "log"]
    for axis, key in zip(figure.axes, "ab", strict=True):
        expected = np.transpose([table[key], table["a"] + table["b"]])
        assert axis.lines[0].get_xydata() == pytest.approx(expected, abs=1e-6)


def test_a_list_of_sweeps_fills_part_of_the_grid(tmp_path):
    sweep = [{"a": [0, 0.1], "b": [0.2]}, {"a": [0], "b": [0.4]}]
    _, figure = made(carry_out(tmp_path, {"case": WAVES, "sweep": sweep}), "map", value="top")
    shown = {text.get_position(): text.get_text() for text in figure.axes[0].texts}
    assert shown == {(0, 0): "0.2", (1, 0): "0.3", (0, 1): "0.4"}


def test_the_level_and_the_tolerance_follow_the_phases(tmp_path):
    """The phases are 3e-5 and 5e-5. The second field is uniform, apart from rounding."""
    case = WAVES | {"potential": "1e10*((phi - 3e-5)*(phi - 5e-5))^2/4", "probes": None}
    case |= {"initial": "4e-5 + b*cos(2*pi*x)", "initial_noise": 1e-19}
    table = table_of(carry_out(tmp_path, {"case": case, "sweep": {"b": [5e-6, 0]}}), "morphology")
    assert np.allclose(table["level"], 4e-5, atol=0) and [*table["count"]] == [2, 2, 0, 0]
    assert [*table["note"].str.contains("at the level in 100%")] == [False, False, True, True]


@pytest.mark.parametrize(
    ("axes", "expected"),
    [
        ({"a": {"a": [1, 2], "n": [8, 16]}, "b": {"b": [1, 2]}, "seed": {"seed": [0, 1]}}, "ab"),
        ({"b": {"a": [1, 1, 2], "b": [1, 2, 3]}, "c": {"c": [1, 2]}, "d": {"d": [1]}}, "bc"),
        ({"a_b": {"a": [1, 1, 2], "b": [1, 2, 1]}}, "ab"),
        ({"row": {"a": [1, 2, 3], "b": [4, 5, 6]}}, "ab"),
        ({"variant": {"a": [1, 1, 2], "b": [1, 2, 1], "n": [None, None, 8]}}, "ab"),
        ({"sample": {"a": [1, 2], "b": [3, 4], "c": [5, 6]}}, "abc"),
    ],
)
def test_keys_that_follow_from_others_get_no_axis(axes, expected):
    plan = Plan("study", [Axis(name, [], keys) for name, keys in axes.items()], [])
    assert independent_keys(plan) == list(expected)


def test_a_map_follows_the_level_of_morphology(tmp_path):
    analyses = [{"map": {"value": "count"}}, {"morphology": {"level": 0.3}}]
    analyses += [{"map": {"value": "count", "level": 0, "name": "own"}}]
    study = checked(tmp_path, {"case": WAVES, "sweep": {"a": [0, 0.1]}, "analyses": analyses})
    assert [study.analyses[name].options["level"] for name in ("map", "own")] == [0.3, 0]


@pytest.mark.parametrize(
    ("changes", "value", "message"),
    [
        ({}, "fractoin", "unknown 'fractoin'; did you mean 'fraction'"),
        ({}, "energy", "did you mean 'final_energy'"),
        ({}, "zzz", "choose from phi, .*top"),
        ({}, ["phi"], "expected one name"),
        ({"sweep": {"a": [0]}}, "top", "needs a sweep over a key"),
        ({"sample": {"count": 2, "ranges": {"b": [0.1, 1]}}}, "phi", "keys of a sample"),
        ({"case": WAVES | {"potential": "phi^2"}}, "count", "level: has no default"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_any_run(tmp_path, changes, value, message):
    study = {"case": WAVES, "sweep": {"a": [0, 0.1]}, "analyses": [{"map": {"value": value}}]}
    with pytest.raises(InputError, match=message):
        checked(tmp_path, study | changes)
