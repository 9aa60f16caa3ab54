PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-engine test-rest test-faults test-clusters lint bench

demo: .venv/.installed
	$(BIN)/python -m study.sweep contrawr

# Two halves of about equal length, side by side. All tests that start Ray are in the first.
ENGINE := tests/study/engine tests/test_docs.py

test: .venv/.installed
	$(MAKE) --jobs 2 --output-sync --keep-going --no-print-directory test-engine test-rest

test-engine: .venv/.installed
	$(BIN)/python -m pytest $(ENGINE)

test-rest: .venv/.installed
	$(BIN)/python -m pytest $(addprefix --ignore=,$(ENGINE))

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
