"""Carry out one analysis of a study, and write its tables and figures."""

from pathlib import Path

from matplotlib.figure import Figure

from nchlib.analyses.analysis import ANALYSES, Options
from nchlib.plots.style import house_style, save
from nchlib.plots.tables import write_table
from nchlib.storage.results import Results


def analyse(folder: Path, name: str, options: Options) -> None:
    with house_style():
        for stem, product in ANALYSES[name].make(Results(folder), **options):
            if isinstance(product, Figure):
                save(product, folder / f"{stem}.png", folder / f"{stem}.pdf")
            else:
                write_table(product, folder / stem)
