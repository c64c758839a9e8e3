# Each target sets up what it needs in $(VENV). For another Python: make test PYTHON=... VENV=...
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# OpenBLAS's threads spin while they wait, which is ruinous when every core has a worker.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
OPTIMISED = tests/stopping tests/routes tests/derivatives

# An accelerator's JAX is the user's own, so a Python that has what is needed is taken as it is.
READY = $(shell $(PYTHON) -c 'import chex, optax, optimistix, pytest' 2>/dev/null && echo $(PYTHON))
ON_DEVICE = $(or $(READY),$(MAKE) -s $(VENV)/.accelerator && $(BIN)/python)

.PHONY: demo test test-slow test-all test-compiled test-accelerator lint package docs notebooks
.PHONY: bench bench-accelerator robustness

demo: $(VENV)/.demo
	$(BIN)/python examples/hubble.py

test: $(VENV)/.test
	$(PYTEST) -m "not exhaustive" --unoptimised

# XLA's optimisation takes most of the time, so it is kept for the tests that it bears on most.
test-slow: $(VENV)/.test
	$(PYTEST) -m exhaustive $(OPTIMISED)
	$(PYTEST) -m exhaustive $(addprefix --ignore ,$(OPTIMISED)) --unoptimised

# The quick tests of the verdict again, with every solve compiled by XLA's defaults.
test-compiled: $(VENV)/.test
	$(PYTEST) -m "not exhaustive" --compiled tests/stopping tests/constrained/test_verdicts.py

test-all: test test-slow test-compiled

test-accelerator:
	$(ON_DEVICE) -m pytest -q tests/accelerator $(FLAGS)

bench-accelerator:
	$(ON_DEVICE) -m benchmarks.accelerator $(FLAGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Runs every notebook. With NOTEBOOK_FLAGS=--inplace the outputs are stored too.
notebooks: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.shapes
	$(BIN)/python -m benchmarks.structured_speed
	$(BIN)/python -m benchmarks.sparse_speed
	$(BIN)/python -m benchmarks.equation_speed
	$(BIN)/python -m benchmarks.endings --network
	$(BIN)/python -m benchmarks.first_answer
	$(BIN)/python -m benchmarks.first_call
	$(BIN)/python -m benchmarks.program_size

robustness: $(VENV)/.bench
	$(BIN)/python -m benchmarks.fits
	$(BIN)/python -m benchmarks.scoreboard
	$(BIN)/python -m benchmarks.endings
	$(BIN)/python -m benchmarks.robustness default
	$(BIN)/python -m benchmarks.large_problems
	$(BIN)/python -m benchmarks.nist
	$(BIN)/python -m benchmarks.constrained
	$(BIN)/python -m benchmarks.equations

# Installs the last commit from a wheel and from a git URL, and solves a problem with each.
package:
	PYTHON="$(PYTHON)" bash .ci/package

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jmize needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
