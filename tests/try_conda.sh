#!/bin/sh
# try_conda.sh PREFIX [PYTEST ARGUMENTS]
# The quick and the long tests in a fresh environment from environment.yml, on the newest Python that
# it allows. Left to itself, the solver may prefer an older one.
set -eu
prefix=$1
shift
beyond=$(sed -n 's/.*- python>=.*,<3\.\([0-9]*\).*/\1/p' environment.yml)
rm -rf "$prefix" "$prefix-conda"
micromamba create --yes --quiet --prefix "$prefix" --file environment.yml "python=3.$((beyond - 1))"
"$prefix/bin/python" -m pip install --editable ".[test,cluster]"
# For the test of `snakemake --sdm conda`.
micromamba create --yes --quiet --prefix "$prefix-conda" --channel conda-forge conda
PATH="$prefix/bin:$PATH:$prefix-conda/bin"
python --version
pytest -n auto --dist worksteal -m "not slurm and not mpi" "$@"
