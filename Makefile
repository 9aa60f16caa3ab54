# The first Python that is found of those that are supported, 3.11 to 3.14.
SUPPORTED := import sys, venv, ensurepip; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin

.PHONY: demo test test-long test-faults test-gpu test-slow test-clusters lint docs bench

demo: .venv/.installed
	$(BIN)/python -m study.sweep contrawr

# Two processes, each of which takes a file at a time. The tests of one file share a Ray.
test: .venv/.installed
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-long: .venv/.installed
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m 'long and not slow'

test-faults: .venv/.installed
	$(BIN)/python -m pytest -m 'faults and not slow'

# Installs nothing, so that it runs wherever there are torch, NumPy, pyarrow, pydantic and pytest.
test-gpu:
	$(or $(wildcard $(BIN)/python),python3) -m pytest -p tests.gpu.bare --noconftest -m gpu tests/gpu

test-slow: .venv/.installed
	$(BIN)/python -m pytest -m slow

test-clusters: .venv/.installed
	$(BIN)/python -m pytest -m clusters

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going docs build/docs
	@echo "Open build/docs/index.html in a browser."

bench: .venv/.installed
	$(BIN)/python -m tests.bench

.venv/.installed: pyproject.toml constraints.txt
	@test -n "$(PYTHON)" || { echo "error: no Python 3.11 to 3.14 with venv was found. Install one, or give PYTHON=PATH."; exit 2; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
