"""Analyses, which turn the runs of a study into tables and figures.

Each has a file of its own, and registers itself with the decorator `Analysis`. The constants TABLE
and FIGURE in those files are the captions that Snakemake's report shows.
The folder `measures` has the quantities that they compute, and `data` what they compare with.
"""
