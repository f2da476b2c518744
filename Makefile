PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The variable makes pyenv's shim answer; without pyenv it does nothing.
PYTHON_312 := $(shell PYENV_VERSION=3.12 python3.12 -c 'import sys; print(sys.executable)' 2>/dev/null)

.PHONY: run test test-mosaik test-mosaik-3.7 test-install lint bench paper

run: $(VENV)/.installed
	$(BIN)/flexloop run $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)
	@$(MAKE) --no-print-directory test-mosaik-3.7

test-mosaik: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m mosaik $(ARGS)

# mosaik 3.7 needs Python 3.12, so on 3.11 its tests need a second environment.
test-mosaik-3.7: $(VENV)/.installed-dev
	@if $(BIN)/python -c 'import sys; sys.exit(sys.version_info < (3, 12))'; then :; \
	elif [ -n "$(PYTHON_312)" ]; then $(MAKE) --no-print-directory test-mosaik PYTHON=$(PYTHON_312) VENV=.venv-3.12; \
	else echo "There is no Python 3.12, so the tests did not run with mosaik 3.7."; fi

test-install: $(VENV)/.installed-dev
	tests/installs.sh $(BIN)/python

# mypy needs the package in its installed shape.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typecheck && mkdir -p build/typecheck/flexloop
	ln -s $(addprefix $(CURDIR)/,$(wildcard flexloop/*) agents scenarios simulators) build/typecheck/flexloop/
	cd build/typecheck && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p flexloop

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/.installed-dev
	$(BIN)/flexloop paper $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --no-compile --editable '.[test,lint]'
	touch $@ $(VENV)/.installed
