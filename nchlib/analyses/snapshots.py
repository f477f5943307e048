"""The field at a few times, for as many runs as a figure has room for."""

from nchlib.analyses import lazy_imports
from nchlib.analyses.analysis import Analysis, Products
from nchlib.analyses.lazy_imports import Results, marks, style

FIGURE = """The order parameter at up to six times, for the first seed of up to eight settings. A 3D
field is shown on the three visible faces of its box, and on its three middle planes."""
MOST_RUNS = 8  # the number of runs that the figure has room for


@Analysis({"snapshots": FIGURE}, reads_whole_fields=False)
def snapshots(results: Results) -> Products:
    """Yield a figure with a row of snapshots for the first seed of each setting."""
    runs = [runs[0] for _, runs in results.groups(results.swept_except("seed"))][:MOST_RUNS]
    figure = style.Figure(lazy_imports.snapshots.size_for(runs), layout="constrained")
    lazy_imports.snapshots.fill(figure, runs)
    if len(runs) < len(results.runs):
        remark = marks.unsound_remark(run.status for run in results.runs)
        figure.suptitle(f"{len(runs)} of {len(results.runs)} runs{remark}", size=8, color="0.35")
    yield "snapshots", figure
