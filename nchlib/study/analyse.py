"""Carry out one analysis of a study, and write its tables and figures."""

import importlib
from pathlib import Path

from nchlib.analysis.results import Results
from nchlib.analysis.tables import write_table
from nchlib.plots.style import house_style, save
from nchlib.study.catalog import ANALYSES, Options


def analyse(folder: Path, name: str, options: Options) -> None:
    results = Results(folder)
    analysis = ANALYSES[name]
    data = importlib.import_module(f"nchlib.analysis.{name}").analyse(results, **options)
    for table in analysis.tables:
        write_table(data[table], folder / table)
    with house_style():
        figures = importlib.import_module(f"nchlib.plots.{name}").draw(results, data)
        for figure in analysis.figures:
            save(figures[figure], folder / f"{figure}.png", folder / f"{figure}.pdf")
