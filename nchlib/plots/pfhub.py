"""The free energy of PFHub's benchmarks, with the published values."""

from matplotlib.figure import Figure

from nchlib.analysis.published import PFHUB_ENERGIES, PFHUB_TIMES
from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles
from nchlib.plots.style import panels

SOURCE_MARKERS = {"MEUMAPPS": "o", "MEMPHIS": "+"}
TITLES = {"1a": "1a, periodic", "1b": "1b, no flux"}


def draw(results: Results, data: Data) -> dict[str, Figure]:
    benchmarks = data["curves"].query("time > 0").groupby("benchmark")
    figure, axes = panels(max(len(benchmarks), 1), sharey=True)
    styles = Styles.of(results, data["curves"], results.swept_except("boundary"))
    for axis, (benchmark, curves) in zip(axes, benchmarks, strict=False):
        for labels, rows in styles.families(curves):
            look = styles.look(labels, markers=False)
            axis.plot(rows["time"], rows["free_energy"], **look)
            if not styles.keys:
                styles.notes["nchlib"] = look
            if (last := rows.iloc[-1])["status"] != "ok":
                styles.cross(axis, last["time"], last["free_energy"])
        for source, energies in PFHUB_ENERGIES[benchmark].items():
            look = {
                "marker": SOURCE_MARKERS[source],
                "ls": "",
                "color": "black",
                "mfc": "none",
                "ms": 6,
            }
            axis.plot(PFHUB_TIMES, energies, **look)
            styles.notes[source] = look
        axis.set(xscale="log", xlabel="time", ylabel="free energy $F$", title=TITLES[benchmark])
        axis.set_xlim(left=0.5)
    styles.legend(figure, markers=False)
    return {"pfhub": figure}
