# Each target sets up what it needs in .venv. Pass options to Snakemake as ARGS="--dry-run".
PYTHON ?= python3
VENV ?= .venv
CORES ?= all
BIN := $(VENV)/bin
NEWEST := $(abspath $(VENV))-newest
SNAKEMAKE := $(BIN)/snakemake --cores $(CORES)

.PHONY: run install paper report test test-long test-newest test-oldest env-newest env-oldest test-slurm test-mpi test-wheel lint format validate bench schema site gallery

run: install  ## the default studies, into results/
	$(SNAKEMAKE) $(ARGS)

install: $(VENV)/.with-fast

paper: install  ## the paper at full size
	$(SNAKEMAKE) $(ARGS) --configfile config/paper.yaml

report: run  ## report.html, with every table and figure
	$(SNAKEMAKE) --report report.html $(ARGS)

test: install $(VENV)/.with-test
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

test-long: install $(VENV)/.with-test $(VENV)/.with-cluster  ## the slow ones
	$(BIN)/pytest -n auto --dist worksteal -m long $(ARGS)

test-newest: env-newest  ## both, on the newest Python and libraries
	PATH="$(NEWEST)/bin:$$PATH:$(NEWEST)-conda/bin" $(MAKE) test test-long VENV=$(VENV)-newest

test-oldest: env-oldest  ## `make test` with the oldest libraries that pyproject.toml allows
	NUMBA_CACHE_DIR=$(abspath $(VENV))-oldest/numba $(MAKE) test VENV=$(VENV)-oldest

env-newest:  # afresh from environment.yml; needs micromamba
	sh tests/make_conda_env.sh "$(NEWEST)"

env-oldest:
	mkdir -p $(VENV)-oldest
	$(PYTHON) tests/oldest_versions.py > $(VENV)-oldest/constraints.txt
	$(MAKE) $(VENV)-oldest/.with-fast,test VENV=$(VENV)-oldest \
	  PINS="--constraint $(VENV)-oldest/constraints.txt"
	touch $(VENV)-oldest/.with-fast $(VENV)-oldest/.with-test

test-slurm: install $(VENV)/.with-test $(VENV)/.with-cluster $(VENV)/.with-mpi  ## needs root, and Slurm
	$(BIN)/pytest -n 2 --dist worksteal -m slurm $(ARGS)

test-mpi: install $(VENV)/.with-test $(VENV)/.with-cluster $(VENV)/.with-mpi  ## needs the same
	sh tests/mpi/loopback.sh $(BIN)/pytest -n 2 --dist worksteal -m mpi $(ARGS)

test-wheel:  ## installs a built wheel for $(PYTHON), and runs a new study with it
	sh tests/try_wheel.sh "$(PYTHON)"

lint: install $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/snakefmt --check Snakefile workflow nchlib/study/starter
	$(BIN)/snakemake --lint

format: $(VENV)/.with-lint
	$(BIN)/ruff format .
	$(BIN)/snakefmt Snakefile workflow nchlib/study/starter

validate: install $(VENV)/.with-test  ## the comparisons of docs/validation.md
	$(BIN)/python tests/validate.py

bench: install $(VENV)/.with-peers $(VENV)/.with-mpi  ## the ratios of docs/performance.md
	$(BIN)/python -m benchmarks $(ARGS)

schema: install  ## after a change to the case's keys
	$(BIN)/nch schema > config/schema.json
	$(BIN)/nch schema --markdown > docs/keys.md

site: $(VENV)/.with-docs  ## the documentation, as site/index.html; any warning fails it
	$(BIN)/python docs/tools/site_pages.py
	PYTHONPATH=docs/tools $(BIN)/zensical build --clean --strict

gallery: install  ## docs/gallery.md and its pictures, from examples/; ARGS=walls runs only that one
	$(BIN)/python docs/tools/gallery.py $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'nchlib needs Python 3.11 or later; try make PYTHON=python3.11')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install $(PINS) --editable ".[$*]"
	$(BIN)/python -m compileall -q nchlib
	@touch $@
