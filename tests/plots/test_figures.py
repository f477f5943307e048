import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from support import EXAMPLE_1

import nchlib
from nchlib.analysis.results import Run
from nchlib.plots import snapshots
from nchlib.plots.lines import Styles
from nchlib.plots.style import describe


def test_an_image_keeps_its_look_on_a_map_centred_on_zero(tmp_path):
    pixels = np.full((12, 20), 127, np.uint8)
    pixels[:6, :10] = 230  # bright at the top left
    Image.fromarray(pixels).save(tmp_path / "field.png")
    nchlib.run(
        EXAMPLE_1.replace(initial=tmp_path / "field.png", n=[20, 12], snapshots=[0]),
        tmp_path / "run.nc",
    )
    figure = Figure()
    snapshots.fill(figure, [Run.alone(tmp_path / "run.nc")])
    canvas, axis = FigureCanvasAgg(figure), figure.axes[0]
    canvas.draw()

    def is_red(across, up):
        x, y = axis.transAxes.transform((across, up)).astype(int)
        red, green, *_ = np.asarray(canvas.buffer_rgba())[-y, x].astype(int)
        return red > green + 50

    assert [is_red(*place) for place in ((0.2, 0.8), (0.8, 0.8), (0.2, 0.2))] == [
        True,
        False,
        False,
    ]
    assert sum(axis.images[0].get_clim()) == 0 and (axis.get_xlabel(), axis.get_ylabel()) == (
        "$x$",
        "$y$",
    )


def test_a_scheme_has_one_colour_whatever_else_is_drawn():
    rows = [{"n": n, "scheme": scheme} for n in (1, 2) for scheme in ("bdf4", "cn")]
    among_others, alone = Styles(rows, ["n", "scheme"], None), Styles([{}], [], "cn")
    assert (
        among_others.look(rows[1])["color"]
        == among_others.look(rows[3])["color"]
        == alone.look({})["color"]
    )
    assert among_others.look(rows[1])["ls"] != among_others.look(rows[3])["ls"]


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        ({"scheme": "cn", "dt": 0.001, "tol": None}, r"CN, $\Delta t$ = 0.001"),
        ({"initial": "$a$.csv"}, r"initial = \$a\$.csv"),
    ],
)
def test_labels(labels, text):
    assert describe(labels) == text
