PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin
PACKAGES := network agents experiments configs
# A strict editable install links file by file, so it is made again when the list of files changes.
FILES := $(shell find $(PACKAGES) -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
LINKED := build/linked-$(notdir $(VENV))-$(FILES)

.PHONY: run test quick lowest lint setup

run: setup
	$(BIN)/evcoord run $(ARGS)

test: setup
	$(BIN)/pytest -n auto --dist loadfile $(ARGS)

quick: setup
	$(BIN)/pytest -n auto --dist loadfile -m 'not slow' $(ARGS)

# Made afresh each time, since an installed version that is above its bound would be kept.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --all-extras -r pyproject.toml
	$(LOWEST)/bin/python -m pip install --quiet --no-deps --editable . --config-settings editable_mode=strict
	$(LOWEST)/bin/pytest -n auto --dist loadfile $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --cache-dir build/imports
	cd build && $(abspath $(BIN))/mypy --config-file ../pyproject.toml $(PACKAGES:%=-p evcoord.%)

setup: $(LINKED)

$(LINKED): pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev]' --config-settings editable_mode=strict
	rm -f build/linked-*
	touch $@

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)
