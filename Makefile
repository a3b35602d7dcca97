PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint test-core

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed
	$(BIN)/python -m pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The package without extras, beside the latest Gymnasium. Tests that need an extra skip themselves.
test-core:
	test -x .venv-core/bin/python || $(PYTHON) -m venv .venv-core
	.venv-core/bin/python -m pip install --quiet --upgrade gymnasium pytest pytest-xdist hypothesis --editable .
	.venv-core/bin/python -m pytest -n 2

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
