"""Which runs a figure of snapshots has room for."""

from nchlib.analysis.results import Data, Results

MOST_RUNS = 8


def analyse(results: Results) -> Data:
    """The first seed of each setting."""
    firsts = [runs[0] for _, runs in results.groups(results.swept_except("seed"))]
    return {"runs": firsts[:MOST_RUNS]}
