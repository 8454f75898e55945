PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --no-compile --constraint $(CONSTRAINTS)
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup

# Few of the installed modules are ever imported, so Python compiles those as it meets them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-all test-gpu test-floor lint

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

docs: $(VENV)/.dev
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs site

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

# For a machine that has torch and a GPU. It installs nothing, and needs no pytest.
test-gpu:
	PYTHONPATH=$(CURDIR) $(PYTHON) tests/device/test_gpu.py

test-floor:
	$(MAKE) test-all VENV=.venv-floor CONSTRAINTS=constraints-floor.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.demo: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable ".[plot]"
	touch $@

# torchattacks pins an old requests and pulls in torchvision, and its attacks need neither.
$(VENV)/.dev: $(VENV)/.demo
	$(INSTALL) --editable ".[dev]"
	$(INSTALL) --no-deps torchattacks
	touch $@
