PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-slurm test-hosts test-lowest lint docs benchmarks

demo: .venv/.demo
	$(BIN)/python examples/flights.py

test: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m slow

test-slurm: .venv/.test
	.ci/slurm $(BIN)/python -m pytest -q tests/engine/test_slurm.py

test-hosts: .venv/.test
	.ci/hosts $(BIN)/python -m pytest -q tests/engine/test_hosts.py

# Exactly the lowest versions that setup.cfg allows, in an environment of their own.
LOWEST := $(shell sed -n '/^install_requires/,/^$$/s/^ *\([^ ]*\)>=\([^,]*\).*/"\1==\2"/p' setup.cfg)

test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/python -m pytest -q tests/test_lowest.py vbill_dask

.venv-lowest/.installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet $(LOWEST) pytest --editable .
	touch $@

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	$(BIN)/mkdocs build --strict

benchmarks: .venv/.peers
	$(BIN)/python -m benchmarks $(JOBS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra in setup.cfg.
.venv/.%: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
