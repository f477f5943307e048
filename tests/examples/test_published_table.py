"""The example that reproduces a published table."""

import pandas as pd
import pytest


def test_published_table(config):
    folder = config("published_table", dt=[0.012, 1.6e-3])
    table = pd.read_csv(folder / "convergence.csv").query("dt == 1.6e-3")
    assert [*table["error"]] == pytest.approx([1.8780e-3, 2.2953e-5], rel=1e-3)
    assert [*table["paper_ratio"]] == pytest.approx([1, 1], rel=1e-3)
