# Each target sets up the virtual environment that it needs. Choose another Python with, say,
# `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= $(VENV)-gpu
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --dist loadfile --no-loadscope-reorder -q --durations=10
core = $(addprefix tests/core/test_,$(addsuffix .py,$(1)))
# Compiling these takes too long for `make test`, so they run once, in the other two targets.
OPTIMISED = $(call core,numerics diffuse_start properties reverse_passes shortcuts)
SLOW = $(call core,every_verb one_engine derivatives fit_derivatives embedding) \
	$(call core,optimum first_call gpu_path exact_start history program_sizes jax_settings) \
	$(call core,sampling_derivatives) \
	tests/components/test_student_t.py tests/components/test_several_outputs.py \
	tests/outside/test_auto.py \
	tests/test_docs.py tests/test_notebooks.py

.PHONY: demo test test-core test-slow test-gpu docs lint bench bench-quick notebooks

demo: $(VENV)/has-base
	$(BIN)/python -m kfjax demo

test: lint
	$(PYTEST) $(addprefix --ignore=,$(OPTIMISED) $(SLOW))

test-core: $(VENV)/has-test
	KFJAX_TEST_OPTIMISED=1 KFJAX_ALWAYS_COMPILE=1 $(PYTEST) $(OPTIMISED)

test-slow: $(VENV)/has-test
	$(PYTEST) $(SLOW)

test-gpu:
	$(MAKE) VENV=$(GPU_VENV) $(GPU_VENV)/has-test-gpu
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m pytest -n auto -q --noconftest tests/gpu

docs: $(VENV)/has-docs
	$(BIN)/python -m mkdocs build

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.whole_jobs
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
