PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The variable makes pyenv's shim answer; without pyenv it does nothing.
PYTHON_312 := $(shell PYENV_VERSION=3.12 python3.12 -c 'import sys; print(sys.executable)' 2>/dev/null)
ON_311 := $(shell $(PYTHON) -c 'import sys; print("yes" * (sys.version_info < (3, 12)))')
ON_312 = $(MAKE) --no-print-directory PYTHON=$(PYTHON_312) VENV=.venv-3.12
MAKEFLAGS += --no-print-directory
# Packages are installed without bytecode. If none were written either, every process would parse pandas anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-all test-mosaik test-mosaik-3.7 test-install kernel packages packages-3.12 lint bench paper

run: $(VENV)/.installed
	$(BIN)/flexloop run $(ARGS)

test: $(VENV)/.installed-dev
	@$(MAKE) --jobs=2 test-all test-mosaik-3.7

test-all: kernel
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

test-mosaik: $(VENV)/.installed-dev
	$(BIN)/pytest --quiet -p no:cacheprovider -m mosaik

# mosaik 3.7 needs Python 3.12, so on 3.11 its tests need a second environment.
test-mosaik-3.7 packages-3.12:
ifeq ($(ON_311),yes)
ifneq ($(PYTHON_312),)
	+@$(ON_312) $(if $(filter packages-3.12,$@),packages,test-mosaik)
else
	@echo "There is no Python 3.12, so the tests do not run with mosaik 3.7."
endif
endif

test-install: $(VENV)/.installed-dev
	tests/installs.sh $(BIN)/python

# Compiles it once, where each test process would do so for itself.
kernel: $(VENV)/.installed-dev
	$(BIN)/python -c 'import flexloop, tests.grids; flexloop.Dso(tests.grids.mv_grid()).region([1.0, 1.01])'

# mypy needs the package in its installed shape.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@rm -rf build/typecheck && mkdir -p build/typecheck/flexloop
	@ln -s $(addprefix $(CURDIR)/,$(wildcard flexloop/*) agents scenarios simulators) build/typecheck/flexloop/
	cd build/typecheck && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p flexloop

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/.installed-dev
	$(BIN)/flexloop paper $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

packages: $(VENV)/.packages

# All but flexloop itself, whose build writes into the checkout; so two environments can do this side by side.
$(VENV)/.packages: constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --requirement constraints.txt
	@touch $@

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/.packages
	$(PIP) --editable '.[test,lint]'
	@touch $@ $(VENV)/.installed
