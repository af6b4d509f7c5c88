# Each target sets up the virtual environment that it needs. Choose another Python with, say,
# `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= $(VENV)-gpu
BIN = $(VENV)/bin
# The tests start many processes, each of which would otherwise compile all of the source.
unexport PYTHONDONTWRITEBYTECODE
PYTEST = $(BIN)/python -m pytest -n auto --dist loadfile --no-loadscope-reorder -q --durations=5
GPU_PYTEST = JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m pytest -n auto -q --noconftest tests/gpu

.PHONY: demo test test-core test-slow test-exhaustive test-gpu
.PHONY: tools gpu-tools docs lint bench bench-quick notebooks

demo: $(VENV)/has-base
	$(BIN)/python -m kfjax demo

test: tools
	$(MAKE) -j2 lint test-core
	KFJAX_TEST_SHAPES=0 $(PYTEST) -m "not (optimised or slow or exhaustive)"

test-core: $(VENV)/has-test
	KFJAX_TEST_OPTIMISED=1 KFJAX_ALWAYS_COMPILE=1 $(PYTEST) -m "optimised and not exhaustive" tests/core

test-slow: $(VENV)/has-test
	KFJAX_TEST_SHAPES=0 $(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/has-test gpu-tools
	$(PYTEST) -m exhaustive
	$(GPU_PYTEST) -m exhaustive

test-gpu: gpu-tools
	$(GPU_PYTEST)

tools: $(VENV)/has-test

gpu-tools:
	$(MAKE) VENV=$(GPU_VENV) $(GPU_VENV)/has-test-gpu

docs: $(VENV)/has-docs
	$(BIN)/python -m mkdocs build

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.whole_jobs
	$(BIN)/python -m benchmarks.learning
	$(BIN)/python -m benchmarks.compare

bench-quick: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.compare --quick

notebooks: $(VENV)/has-notebooks
	TQDM_DISABLE=1 $(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
