PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n 2 --dist worksteal

# Tests start many processes, and each would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all

demo: $(VENV)/.demo
	$(BIN)/python -m jaxfpf

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) -m "as_users and not slow" --as-users
	$(PYTEST) -m "not as_users and not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m "as_users and slow" --as-users
	$(PYTEST) -m "not as_users and slow"

test-all: test test-slow

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	touch $@
