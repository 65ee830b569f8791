PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint install-check lowest benchmark gpu

run: .venv/installed
	$(BIN)/torchstar compare storefront --methods pgam,pgam_network,ga,delivered,conventional,icsi

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install-check:
	PYTHON=$(PYTHON) bash .ci/check-install wheel

# Not part of CI: the tests on the lowest versions that pyproject.toml allows.
lowest:
	PYTHON=$(PYTHON) bash .ci/check-lowest

# Not part of CI: each kind of work on a GPU and on the CPU.
gpu: .venv/installed
	$(BIN)/python -m benchmarks.gpu

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks.$(or $(NAME),speed)

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	@touch $@
