"""Carry out one analysis of a study, and write its tables and figures."""

from pathlib import Path

from matplotlib.figure import Figure

from nchlib.analyses.analysis import ANALYSES, Options
from nchlib.plots.marks import footnote
from nchlib.plots.style import house_style, save
from nchlib.plots.tables import write_table
from nchlib.storage.results import Results


def analyse(folder: Path, name: str, options: Options) -> None:
    results = Results(folder)
    with house_style():
        for stem, product in ANALYSES[name].make(results, **options):
            if isinstance(product, Figure):
                footnote(product, results.runs)
                save(product, folder / f"{stem}.png", folder / f"{stem}.pdf")
            else:
                write_table(product, folder / stem)
