# Each target installs what it needs into $(VENV), with whichever python3 (3.11 or later) is there.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-generic test-slow lint docs notebooks benchmarks studies

demo: $(VENV)/.with-core
	$(BIN)/bayeslm demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto

# The kernel again, compiled for a processor without vector or fused instructions.
test-generic: $(VENV)/.with-test
	NUMBA_CPU_NAME=generic $(BIN)/python -m pytest -q tests/kernel

test-slow: $(VENV)/.with-test $(VENV)/.with-notebooks
	$(BIN)/python -m pytest -q -n auto -m slow

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/python docs/site/build.py

notebooks: $(VENV)/.with-notebooks $(VENV)/.with-datasets
	$(BIN)/python notebooks/run.py

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python -m benchmarks

studies: $(VENV)/.with-core
	$(BIN)/python -m studies

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bayeslm needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
