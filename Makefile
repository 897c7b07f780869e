PYTHON ?= python3
CORES ?= all
SOURCE ?= wheel
CONFIG ?= configs/demo.yaml

BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# The tests start hundreds of processes, which should share their bytecode.
PYTEST := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(BIN)/python -m pytest \
	--numprocesses auto --maxprocesses 4 --dist worksteal
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: run test test-all lint docs bench check-install check-lowest check-kills check-full-disk check-slurm check-calibration ablation

run: .venv/has-package
	$(BIN)/snakemake --cores $(CORES) --configfile "$(CONFIG)"

test: .venv/has-dev
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakemake --lint

# Built afresh, since an incremental build would miss a link to a heading that has gone.
docs: .venv/has-docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . site
	@echo "Open site/index.html"

bench: .venv/has-bench
	$(BIN)/python -m benchmarks
	$(BIN)/python benchmarks/grid_scaling.py

# Longer checks with real processes; see docs/contributing.md.
check-install: .venv/has-dev
	$(BIN)/python scripts/check_install.py $(SOURCE)

check-lowest check-kills check-full-disk check-slurm: check-%: .venv/has-dev
	$(BIN)/python scripts/check_$(subst -,_,$*).py

# Random, ordinary problems against independent references. For flags: FLAGS=--help.
check-calibration: .venv/has-package
	OMP_NUM_THREADS=1 $(BIN)/python -m calibration $(FLAGS)

# What each of the default sampler's mechanisms buys, as a Markdown table.
ablation: .venv/has-package
	OMP_NUM_THREADS=1 $(BIN)/python -m calibration.ablation $(FLAGS)

.venv/has-package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info[:2] <= (3, 14) else \
		"pmhmc needs Python 3.11 to 3.14. Name one: make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/has-dev .venv/has-docs .venv/has-bench: .venv/has-%: .venv/has-package
	$(PIP) --editable '.[$*]'
	touch $@
