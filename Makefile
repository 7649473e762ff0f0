PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# Tests start many processes, and each would compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs experiments bench

demo: .venv/installed
	$(BIN)/sweep run examples/cholera_map.toml -o out/cholera.zarr
	$(BIN)/sweep plot out/cholera.zarr -o out/cholera.png

test: .venv/installed-dev
	$(PYTEST) -m "not slow" $(OPTIONS)

test-all: .venv/installed-dev
	$(PYTEST) $(OPTIONS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

experiments: .venv/installed
	$(BIN)/python -m experiments

bench: .venv-bench/installed
	$(BENCH)/python -m benchmarks

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@

.venv/installed-docs: .venv/installed
	$(BIN)/pip install --quiet -e ".[docs]"
	touch $@

# The peers get an environment of their own, so that they never constrain our dependencies.
.venv-bench/installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	$(BENCH)/pip install --quiet --only-binary heyoka -e . -r benchmarks/requirements.txt
	touch $@
