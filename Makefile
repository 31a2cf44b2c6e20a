# Each target sets up its own environment, with whichever python3 is first on the PATH.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Idle BLAS threads spin, and would take the core of the other test process.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo test test-all lint docs analyses benchmarks

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable '.[test]'
	touch $@

# The demo and the quick tests start sooner without these.
$(VENV)/complete: $(VENV)/ready
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable '.[test,lint,docs,jax]'
	touch $@

# Under PyMC 5, ArviZ announces its next version once a day.
demo: $(VENV)/ready
	$(BIN)/python -W ignore::FutureWarning:arviz -m pymc_blocknngp.demo

test: $(VENV)/ready
	$(PYTEST) -m 'not slow'

test-all: $(VENV)/complete
	$(PYTEST)

lint: $(VENV)/complete
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/complete
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

analyses: $(VENV)/complete
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m docs.analyses

# The comparison with CHOLMOD needs SuiteSparse's headers.
benchmarks: $(VENV)/complete
	$(BIN)/python -m pip install --quiet --editable '.[benchmark,cholmod]'
	$(BIN)/python -m benchmarks
	$(BIN)/python -m pymc_blocknngp.demo --output docs/figures/demo.png
	$(MAKE) analyses
