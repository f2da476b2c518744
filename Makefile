PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# uv takes a tenth of pip's time, but does not read pip's settings, such as a mirror's address.
install = $(BIN)/uv pip install --python $(BIN)/python $(PINNED) $(1) || $(BIN)/python -m pip install $(PINNED) $(1)
EXTRAS := test,lint
PINNED := --quiet --constraint constraints.txt
# The variable makes pyenv's shim answer; without pyenv it does nothing.
PYTHON_312 := $(shell PYENV_VERSION=3.12 python3.12 -c 'import sys; print(sys.executable)' 2>/dev/null)
ON_311 := $(shell $(PYTHON) -c 'import sys; print("yes" * (sys.version_info < (3, 12)))')
MAKEFLAGS += --no-print-directory
# Packages are installed without bytecode. If none were written either, every process would parse pandas anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run install install-docs kernel test test-slow test-marked-slow test-mosaik test-install test-lowest test-draws test-laws test-cures test-risk test-mutations test-formats lint docs reference bench figures paper

run: $(VENV)/.installed
	$(BIN)/flexloop run $(ARGS)

test: kernel
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal -m 'not slow' $(ARGS)

test-slow: install
	@$(MAKE) install-on-3.12
	@$(MAKE) --jobs=2 test-marked-slow test-mosaik-on-3.12

test-marked-slow: kernel
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal -m slow $(ARGS)

test-mosaik: install
	$(BIN)/pytest --quiet -p no:cacheprovider -m mosaik $$(grep -rl mark.mosaik tests --include 'test_*.py')

# mosaik 3.7 needs Python 3.12, so on 3.11 its tests need a second environment.
%-on-3.12:
ifeq ($(ON_311),yes)
ifneq ($(PYTHON_312),)
	+@$(MAKE) PYTHON=$(PYTHON_312) VENV=.venv-3.12 $*
else
	@echo "There is no Python 3.12, so the tests do not run with mosaik 3.7."
endif
endif

test-install: kernel
	tests/installs.sh $(BIN)/python

# The long forms of the statistical tests.
test-draws: kernel
	$(BIN)/python -m tests.support.loop_draws 1000

test-laws: kernel
	$(BIN)/python -m tests.support.law_draws 500

test-cures: kernel
	$(BIN)/python -m tests.support.cure_trials $(ARGS)

test-risk: kernel
	$(BIN)/python -m benchmarks.risk $(ARGS)

test-mutations: kernel
	FLEXLOOP_DRAWS=20 $(BIN)/pytest --quiet tests/inputs/test_mutations.py

# pypowsybl is installed for this alone, as it is large.
test-formats: kernel
	$(call install,pypowsybl)
	$(BIN)/python -m tests.support.powsybl_draws $(or $(ARGS),200)

# Each direct dependency at the lowest version that pyproject.toml allows, in an environment of its own.
test-lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest/bin/python --resolution lowest-direct --editable '.[test]'
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/numba .venv-lowest/bin/pytest --quiet -p no:cacheprovider $(ARGS)

# Compiles it once, where each test process would do so for itself.
kernel: $(VENV)/.compiled
$(VENV)/.compiled: $(VENV)/.installed-dev $(wildcard flexloop/regions/kernel/*.py) flexloop/grid/powerflow.py flexloop/grid/block_lu.py flexloop/grid/local_control.py
	$(BIN)/python -c 'import tempfile, pathlib, tests.support.chain; tests.support.chain.run(pathlib.Path((t := tempfile.TemporaryDirectory()).name))'
	@touch $@

# mypy needs the package in its installed shape.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@rm -rf build/typecheck && mkdir -p build/typecheck/flexloop
	@ln -s $(addprefix $(CURDIR)/,$(wildcard flexloop/*) agents scenarios simulators) build/typecheck/flexloop/
	cd build/typecheck && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p flexloop

# The notebooks are run, and any warning fails the build.
docs: kernel $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/docs/doctrees docs build/docs/site
	@rm -rf site && mv build/docs/site site

# The generated pages, which the tests hold against the code.
reference: $(VENV)/.installed
	$(BIN)/python -m flexloop.scenarios.reference > docs/reference/scenario.md
	$(BIN)/python -m flexloop.cli.reference > docs/reference/commands.md
	$(BIN)/python -m flexloop.simulators.bridge.envelopes > docs/reference/messages.schema.json

# lightsim2grid is installed for this alone, as pandapower then uses it unasked.
bench figures: install
	$(call install,lightsim2grid)
	$(BIN)/python -m benchmarks$(if $(filter figures,$@),.figures,$(if $(AGAINST),.against $(AGAINST))) $(ARGS)

paper: install
	$(BIN)/flexloop paper $(ARGS)

install: $(VENV)/.installed-dev

install-docs: $(VENV)/.installed-docs

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(PINNED) uv

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,--editable .)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,--editable '.[$(EXTRAS)]')
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: $(VENV)/.installed-dev
	$(call install,--editable '.[docs]')
	@touch $@
