"""The kernels' profiles, and their symbols beside that of the local limit."""

import numpy as np
from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles
from nchlib.plots.style import GUIDE, describe, panels


def draw(results: Results, data: Data) -> dict[str, Figure]:
    curves = data["curves"]
    figure, (profile, symbol) = panels(2)
    keys = [key for key in ("kernel", "delta", "domain") if key in curves]
    curves = curves.drop_duplicates([*keys, "r"])
    styles = Styles(curves[keys].drop_duplicates().to_dict("records"), keys, None)
    for labels, rows in styles.families(curves):
        look = styles.look(labels, markers=False)
        r, J = rows["r"].to_numpy(), rows["J"].to_numpy()
        profile.plot(np.r_[-r[::-1], r], np.r_[J[::-1], J], **look)
        symbol.plot(rows["k"], rows["L"], **look)
    top = 1.15 * curves["L"].max()
    k = np.linspace(0, np.sqrt(top), 50)
    styles.notes["local limit, $k^2$"] = {"color": GUIDE, "ls": ":"}
    symbol.plot(k, k**2, **styles.notes["local limit, $k^2$"])
    shared = describe({key: curves[key].iloc[0] for key in keys if key not in styles.keys})
    profile.set(xlabel="$x$", ylabel="kernel $J$", title=shared)
    symbol.set(xlabel="wavenumber $k$", ylabel="eigenvalue of $L$", ylim=(0, top), xlim=(0, None))
    styles.legend(figure, markers=False)
    return {"kernel": figure}
