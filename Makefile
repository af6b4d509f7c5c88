# Each target sets up the virtual environment that it needs. Choose another Python with, say,
# `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench bench-quick notebooks

demo: $(VENV)/has-base
	$(BIN)/python -m kfjax demo

test: lint
	$(BIN)/python -m pytest -n auto --dist loadfile -q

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
