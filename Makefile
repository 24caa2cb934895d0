# Each target sets up what it needs. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PINS := --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint test-slow test-plugins docs benchmark

demo: $(VENV)/.core
	$(BIN)/qcnn-pl train

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: $(VENV)/.test $(VENV)/.dask
	$(BIN)/pytest -q -n 2 -m slow

# Braket pins a cloudpickle that Dask rejects, so the plugins have an environment of their own.
test-plugins: .venv-plugins/.installed
	.venv-plugins/bin/pytest -q -n 2 -m plugin

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going -d build/doctrees docs site

benchmark: $(VENV)/.core
	$(BIN)/python benchmarks/training_step.py $(if $(DATA),--data $(DATA))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install $(PINS) --editable .
	touch $@

$(addprefix $(VENV)/.,test lint dask docs): $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install $(PINS) --editable ".[$*]"
	touch $@

.venv-plugins/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-plugins
	.venv-plugins/bin/pip install $(PINS) --editable ".[test,qiskit,cirq,qulacs,braket]"
	touch $@
