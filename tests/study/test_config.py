import json

import jsonschema
import numpy as np
import pytest
import yaml
from support import FLORY_HUGGINS, ROOT, SMOOTH, write_yaml

from nchlib import Case, InputError
from nchlib.case.yamlio import parse_yaml
from nchlib.study import schema
from nchlib.study.config import Config
from nchlib.study.resources import Demand, is_short
from nchlib.study.shipped import STARTER
from nchlib.study.tasks import case_keys

CASE = SMOOTH | {"dt": 0.01}
SHIPPED = [*sorted(ROOT.glob("config/*.yaml")), STARTER / "config/config.yaml"]


def study(folder, **parts):
    config = Config([write_yaml(folder / "c.yaml", {"studies": {"s": {"case": CASE} | parts}})])
    config.check()
    return config.studies["s"]


@pytest.mark.parametrize(
    ("sweep", "names"),
    [
        ({}, ["run"]),
        ({"scheme": ["BDF3", "cn"], "steps": 8}, ["scheme-bdf3_steps-8", "scheme-cn_steps-8"]),
        ({"delta": {"linear": [0.1, 0.3, 3]}}, ["delta-0.1", "delta-0.2", "delta-0.3"]),
        ({"steps": {"geometric": [10, 100, 3]}}, ["steps-10", "steps-32", "steps-100"]),
        ({"seed": {"count": 2}, "relax": "no"}, ["seed-0_relax-false", "seed-1_relax-false"]),
        ({"dt": ["1E-5", "0.05/2**8"], "beta": 1}, ["dt-1e-05_beta-1", "dt-0.0001953125_beta-1"]),
        (
            {"n": [[8, 4], 8], "boundary": "no-flux"},
            ["n-8x4_boundary-no_flux", "n-8_boundary-no_flux"],
        ),
        ({"energy_scale": ["auto", 1e12]}, ["energy_scale-auto", "energy_scale-1e12"]),
    ],
)
def test_runs_are_named_by_their_values(tmp_path, sweep, names):
    assert study(tmp_path, sweep=sweep).plan.runs == names


def test_formulas_give_safe_and_distinct_names(tmp_path):
    names = study(
        tmp_path, sweep={"initial": ["x + y", "x - y", "x / 2 + " + "y + " * 100 + "1"]}
    ).plan.runs
    assert len(set(names)) == 3 and all(
        name.replace("-", "_").isidentifier() and len(name) < 50 for name in names
    )


def test_pairs_and_tied_keys(tmp_path):
    found = study(
        tmp_path,
        case=CASE | {"delta": "epsilon/2"},
        sweep={"epsilon": [0.4, 0.6]},
        pair={"scheme": ["bdf2", "bdf3"], "steps": [5, 20]},
    )
    cases = [found.case(run) for run in found.plan.runs]
    assert [(case.delta, case.scheme, case.steps) for case in cases] == [
        *[(0.2, "bdf2", 5), (0.2, "bdf3", 20), (0.3, "bdf2", 5), (0.3, "bdf3", 20)]
    ]
    assert [axis.name for axis in found.plan.axes] == ["epsilon", "scheme"]


def test_the_potential_can_be_swept_with_its_temperatures_in_the_case(tmp_path):
    found = study(
        tmp_path, case=CASE | FLORY_HUGGINS, sweep={"potential": ["double-well", "flory_huggins"]}
    )
    assert [found.case(run).theta for run in found.plan.runs] == [None, 0.8]


def test_initial_files_are_relative_to_the_config(tmp_path):
    (tmp_path / "a b").mkdir()
    np.save(tmp_path / "a b" / "é.npy", np.zeros((16, 16)))
    found = study(tmp_path / "a b", sweep={"initial": ["é.npy"]})
    assert found.case(found.plan.runs[0]).initial == str(tmp_path / "a b" / "é.npy")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"swep": {}}, "did you mean 'sweep'"),
        ({"epsilon": 1}, "move it under `case:`"),
        ({"sweep": {"sheme": ["cn"]}}, "did you mean 'scheme'"),
        ({"sweep": {"seed": []}}, "seed: has no values"),
        ({"sweep": {"beta": [1, "2/2"]}}, "beta: 1.0 is listed twice"),
        ({"sweep": {"beta": [1, -1]}}, "run beta--1: beta: must be greater"),
        ({"sweep": {"beta": {"linaer": [0, 1, 2]}}}, "did you mean 'linear'"),
        ({"sweep": {"initial": ["x", "log(x)"]}}, "initial: .*not finite"),
        ({"sweep": {"initial": "absent.csv"}}, "absent.csv"),
        ({"sweep": {"n": [16, 10**6]}}, "n: .*memory"),
        (
            {"sweep": {key: {"linear": [1, 2, 10**4]} for key in ("beta", "phi_a", "phi_b")}},
            "limit is 20,000",
        ),
        ({"pair": {"beta": [1, 2], "seed": [1]}}, "one length"),
        ({"sweep": {"beta": 1}, "pair": {"beta": [1], "seed": [1]}}, "beta: swept twice"),
        ({"analyses": "enrgy"}, "did you mean 'energy'"),
        ({"analyses": [{"coarsening": {"windw": 1}}]}, "did you mean 'window'"),
        ({"analyses": "convergence"}, "needs a sweep over steps or dt"),
        ({"sweep": {"dt": [0.03, 0.026]}, "analyses": "convergence"}, "shrink to the same step"),
        ({"sweep": {"t_end": 1}, "analyses": {"timing": {"compare": "paper"}}}, "only compare"),
        ({"analyses": "coarsening"}, "needs 3 snapshots"),
        ({"analyses": "local_limit"}, "needs a sweep over delta"),
        ({"analyses": "pfhub"}, "benchmark's own case"),
    ],
)
def test_bad_studies_are_refused_by_name(tmp_path, parts, message):
    with pytest.raises(InputError, match=f"c.yaml: study 's': .*{message}"):
        study(tmp_path, **parts)


def test_overrides_merge_key_by_key(tmp_path):
    path = write_yaml(tmp_path / "c.yaml", {"studies": {"s": {"case": CASE}}})
    case = Config([path], {"studies": {"s": {"case": {"steps": "7"}}}}).studies["s"].case("run")
    assert (case.steps, case.n) == (7, 16)


@pytest.mark.parametrize(
    "changes", [{}, {"dt": 0.003}, {"tol": 1e-5, "dt": 1e-7}, {"snapshots": 30_000}]
)
def test_a_job_gets_the_very_case(changes):
    case = Case(**CASE | changes)
    assert Case(**json.loads(json.dumps(case_keys(case)))) == case


def test_resources_follow_the_case_and_grow_on_retry():
    small, large = Case(**CASE), Case(**CASE | {"n": 1024, "dt": 1e-6})
    assert is_short(small) and not is_short(large)
    small, large = Demand.of([small]), Demand.of([large])
    for resource in (Demand.memory_mb, Demand.minutes, Demand.threads):
        assert resource(small, 1) < resource(large, 1) < resource(large, 2)


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-3}, {"tol": 1e-2}, {"scheme": "bdf3"}])
def test_a_long_adaptive_run_is_not_taken_for_short(steps):
    case = Case(epsilon=0.02, n=256, initial="random", t_end=1000, **steps)
    assert not is_short(case) and is_short(case.replace(n=32, epsilon=0.1, t_end=1))


@pytest.mark.parametrize("path", SHIPPED)
def test_shipped_configs_are_valid_and_match_the_schema(path):
    assert Config([path]).check() == []
    jsonschema.validate(parse_yaml(path.read_text(), ""), json.loads(schema.config_schema_text()))


@pytest.mark.parametrize(
    "wrong", ["case: {epsilom: 1}", "case: {scheme: rk4}", "{case: {}, analyses: [x]}"]
)
def test_the_schema_catches_mistakes(wrong):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(
            {"studies": {"s": yaml.safe_load(wrong)}}, json.loads(schema.config_schema_text())
        )


def test_generated_files_are_current():
    jsonschema.validate(CASE, json.loads(schema.case_schema_text()))
    assert (ROOT / "docs/keys.md").read_text() == schema.reference_page(), "run `make schema`"
    stored = json.loads((ROOT / "config/schema.json").read_text())
    assert stored == json.loads(schema.config_schema_text()), "run `make schema`"


@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("Studys", {}, "did you mean 'studies'"),
        ("plugin", "plugin.py", "did you mean 'plugins'"),
        ("epsilon", 0.1, "move it under a study's `case:`"),
        ("sweep", {"seed": [1]}, "a study goes under `studies:`"),
        ("unindented", {"case": CASE}, "a study goes under `studies:`"),
    ],
)
def test_a_key_like_ours_is_an_error_unless_the_users_rules_read_it(here, key, value, cure):
    content = {"dpi": 300, "studies": {"s": {"case": CASE}}}
    assert Config([write_yaml(here / "c.yaml", content)]).check() == []
    path = write_yaml(here / "c.yaml", content | {key: value})
    with pytest.raises(InputError, match=f"{key}: unknown key; {cure}"):
        Config([path])
    (here / "Snakefile").write_text(f"value = config.get('{key}', None)")
    assert [*Config([path]).studies] == ["s"]


def test_one_studys_error_is_not_blamed_on_another(here):
    (here / "field.csv").write_text("0,0\n0,0\n")
    studies = {
        "bad": {"case": CASE, "sweep": {"seed": [1, 1]}},
        "good": {"case": CASE | {"initial": "field.csv", "resample": True}},
    }
    with pytest.raises(InputError, match="study 'bad'") as error:
        Config([write_yaml(here / "c.yaml", {"studies": studies})]).check()
    assert "good" not in str(error.value)
