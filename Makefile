PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint reference notebooks benchmarks check-install

demo: $(VENV)/.has-plot
	$(BIN)/python -m jaxssm

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: $(VENV)/.has-plot
	$(BIN)/python docs/build_reference.py

notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py

benchmarks: $(VENV)/.has-benchmarks
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks

check-install:
	.ci/check-install $(or $(PYTHONS),$(PYTHON))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each stamp records that one extra is installed.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
