PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint slow docs

demo: $(VENV)/has-cli
	$(BIN)/jaxkde demo

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in build/docs. It needs no network, and any warning is an error.
docs: $(VENV)/has-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

# The notebooks, every example in the docs, and the tests that take longest to compile.
slow: $(VENV)/has-dev
	$(BIN)/pytest -n 2 -m slow

$(VENV)/has-%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
