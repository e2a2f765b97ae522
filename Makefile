PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test notebooks test-slow test-versions lint benchmark

demo: .venv/.base
	$(BIN)/python -m experiments.demo

test: .venv/.test
	$(PYTEST) -m "not slow"

notebooks: .venv/.test
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

test-slow: .venv/.test
	$(PYTEST) -m slow

test-versions: .venv/.uv
	bash .ci/versions

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxclem

benchmark: .venv/.benchmark
	if nvidia-smi -L >/dev/null 2>&1; then $(BIN)/python -m pip install -q "jax[cuda12]"; fi
	$(BIN)/python -m experiments.benchmark $(CONGRESS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.uv: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
