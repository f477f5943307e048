#!/bin/sh
# try_wheel.sh PYTHON
# A new user's first ten minutes: a built wheel, no extras, away from the checkout.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$1" -m venv "$scratch/env"
"$scratch/env/bin/python" -m pip install --quiet build
"$scratch/env/bin/python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 ||
  { cat "$scratch/build.log"; exit 1; }
cd "$scratch"
env/bin/python -m pip install --quiet dist/*.whl
PATH="$scratch/env/bin:$PATH"

nch init "my study"
cd "my study"
nch check
snakemake --cores 2 --quiet all
ls results/separation/snapshots.png results/convergence/convergence.pdf profiles/*/config.yaml
nch info results/convergence/runs/scheme-bdf4_steps-256.nc | grep "scipy, numpy"
snakemake --report report.html --quiet all
grep -q "slopes of the grey lines" report.html
echo "the wheel works on $(python --version)"
