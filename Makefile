# Each target sets up the virtual environment that it needs. Choose another Python with, say,
# `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --dist loadfile -q
CORE = $(addprefix tests/core/test_,$(addsuffix .py,inference numerics diffuse_start properties derivatives shortcuts))
DOCS = tests/test_docs.py tests/test_notebooks.py

.PHONY: demo test test-core test-docs lint bench bench-quick notebooks

demo: $(VENV)/has-base
	$(BIN)/python -m kfjax demo

test: lint
	$(PYTEST) $(addprefix --ignore=,$(DOCS))

test-core: $(VENV)/has-test
	KFJAX_TEST_OPTIMISED=1 $(PYTEST) $(CORE)

test-docs: $(VENV)/has-test
	$(PYTEST) $(DOCS)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.compare

bench-quick: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.compare --quick

notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
