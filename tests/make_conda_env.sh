#!/bin/sh
# make_conda_env.sh PREFIX
# A fresh environment from environment.yml, with what the tests need, on the newest Python that the
# file allows. Left to itself, the solver may prefer an older one.
set -eu
prefix=$1
beyond=$(sed -n 's/.*- python>=.*,<3\.\([0-9]*\).*/\1/p' environment.yml)
rm -rf "$prefix" "$prefix-conda"
micromamba create --yes --quiet --prefix "$prefix" --file environment.yml "python=3.$((beyond - 1))"
"$prefix/bin/python" -m pip install --editable ".[test,cluster]"
"$prefix/bin/python" -m compileall -q nchlib
touch "$prefix/.with-fast" "$prefix/.with-test" "$prefix/.with-cluster" # so that make adds nothing

# The test of `snakemake --sdm conda` needs conda itself, which is kept apart from these libraries.
micromamba create --yes --quiet --prefix "$prefix-conda" --channel conda-forge conda
"$prefix/bin/python" --version
