PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs

demo: $(VENV)/has-cli
	$(BIN)/jaxkde demo

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs every notebook, and every example in the README, the manual and the docstrings.
docs: $(VENV)/has-dev
	$(BIN)/pytest -n 2 -m docs

$(VENV)/has-%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
