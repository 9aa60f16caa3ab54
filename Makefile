PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-faults test-clusters lint bench

demo: .venv/.installed
	$(BIN)/python -m study.sweep contrawr

test: .venv/.installed
	$(BIN)/python -m pytest

test-faults: .venv/.installed
	$(BIN)/python -m pytest -m faults

test-clusters: .venv/.installed
	$(BIN)/python -m pytest -m clusters

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/.installed
	$(BIN)/python -m tests.bench

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
