PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint slow newest docs train lowest accelerators gpu tpu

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
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# A short tour, and the tests that need Python 3.12 or newer: ArviZ 1.x, PyMC, and JAX's latest.
newest: $(VENV)/has-dev-pymc
	$(BIN)/python .ci/every_extra.py
	$(BIN)/pytest -n 2 -m 'slow or not slow' tests/in_arviz tests/model/test_pymc.py \
		tests/core/test_staging.py tests/core/test_fingerprint.py \
		tests/core/test_cache.py::test_a_loaded_programs_result_can_be_a_loops_carry \
		'tests/core/test_placement.py::test_with_a_second_device[a_large_job_fetches_little]'

# The default estimator's weights, from a seed. It needs 12 GB of memory and 10 GB of scratch disk.
train: $(VENV)/has-dev
	$(BIN)/python -m training

# The oldest version of everything that the extras allow, on Python 3.11, through a short tour.
lowest: $(VENV)/has-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[all]'
	.venv-lowest/bin/python .ci/every_extra.py

# Compiles for an A100 and a TPU v5e with their real compilers, which take 5 GB. It needs Linux,
# but neither device. `unshare -rn` leaves the compilers no network.
accelerators: gpu tpu

gpu tpu: %: .venv-%/has-compiler
	unshare -rn .venv-$*/bin/python benchmarks/accelerators.py $*

.venv-gpu/has-compiler .venv-tpu/has-compiler: .venv-%/has-compiler: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable . 'jax[$(subst gpu,cuda13,$*)]'
	touch $@

$(VENV)/has-%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
