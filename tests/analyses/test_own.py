import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import EXPLOSIVE, SMOOTH, carry_out

import nchlib
from nchlib.analyses.listing import read_analyses
from nchlib.plots import style
from nchlib.study.analyse import analyse


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Of its four runs, the two with beta = 0 are unstable."""
    case = SMOOTH | EXPLOSIVE | {"n": 8, "t_end": 2, "verify": False}
    pair = {"beta": [0, 2], "scheme": ["bdf4", "bdf1"]}
    study = {"case": case, "sweep": {"delta": ["3*0.1", 0.25]}, "pair": pair}
    return carry_out(tmp_path_factory.mktemp("own"), study)


def table_of(folder, function, monkeypatch, **options):
    figures = []
    monkeypatch.setattr("nchlib.study.analyse.save", lambda figure, *_: figures.append(figure))
    monkeypatch.setattr("nchlib.study.analyse.note_made", lambda *_: None)
    nchlib.register_analysis("mine", function)
    analyse(folder, read_analyses({"mine": options})[0]["mine"])
    return pd.read_csv(folder / "mine.csv"), *figures


def test_rows_carry_the_verdict_of_their_own_runs(folder, monkeypatch):
    def ends(study, Scale):
        return (Scale * study.t_final).to_dataframe()[::-1]

    table, figure = table_of(folder, ends, monkeypatch, scale=2)
    assert table.delta.tolist() == [0.25, 0.25, 0.3, 0.3]
    assert table.status.tolist() == ["ok", "suspect"] * 2
    assert table.t_final[0] == 4
    assert all((folder / f"mine.{form}").stat().st_size for form in ("md", "tex", "html"))
    assert "suspect or diverged" in [line.get_label() for line in figure.axes[0].lines]


def test_a_row_that_pools_runs_has_the_worst_verdict(folder, monkeypatch):
    def pooled(study):
        axis = Figure().subplots()
        axis.plot([0, 1])
        return study.t_final.mean("beta").to_dataframe().assign(status="mine"), axis

    table, figure = table_of(folder, pooled, monkeypatch)
    assert table.status.tolist() == ["suspect"] * 2 and table.own_status.tolist() == ["mine"] * 2
    assert figure.axes[0].lines[0].get_color() == style.PALETTE[0]
    assert "Suspect or diverged (2 of 4 runs: delta-0.3_beta-0" in figure.texts[0].get_text()


def test_unsound_runs_that_have_no_row_are_told_of(folder, monkeypatch):
    def gap(study):
        return (study.t_final.sel(beta=2) - study.t_final.sel(beta=0, drop=True)).to_dataframe()

    table, _ = table_of(folder, gap, monkeypatch)
    assert table.warnings.str.contains("no row: delta-0.3_beta-0").all()


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(),
        pd.DataFrame({"note": ["$a_b$ <i>"]}),
        pd.DataFrame({"scheme": ["bdf1", "other"], "x": [1, np.nan]}),
        pd.DataFrame(np.eye(2), ["a", "b"], pd.MultiIndex.from_product([["e"], [1, 2]])),
        pd.Series([1.0, 2.0]),
    ],
    ids=range(5),
)
def test_any_table_is_written_and_drawn(folder, monkeypatch, frame):
    table, figure = table_of(folder, lambda study: frame, monkeypatch)
    assert len(table) == len(frame) and "accuracy_status" in table
    figure.draw_without_rendering()


def test_what_is_amiss_is_said(folder, monkeypatch, tmp_path):
    with pytest.raises(nchlib.InputError, match=r"not DataArray; call \.to_dataframe"):
        table_of(folder, lambda study: study.t_final, monkeypatch)
    with pytest.raises(nchlib.InputError, match="unknown option 'levl'; did you mean 'level'"):
        table_of(folder, lambda study, level: None, monkeypatch, levl=1)
    with pytest.raises(nchlib.InputError, match="`mine` needs an option"):
        carry_out(tmp_path, {"case": SMOOTH, "analyses": "mine"})
