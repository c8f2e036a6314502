PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
# Most modules of the dependencies are never imported, so compiling them all would be wasted time.
PIP := -m pip install --quiet --no-compile
INSTALL := $(BIN)/python $(PIP) --constraint constraints.txt $$(grep '^torch==' constraints.txt)
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint pytest test-oldest

run: .venv/installed
	$(BIN)/python evaluate.py $(ARGS)

test: lint pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: .venv/installed-dev
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal $(ARGS)

# Not part of CI: torch 2.6 comes with several gigabytes of CUDA libraries.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/python -m pytest --quiet $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[benchmark,socp]'
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[benchmark,socp,cluster,dev]'
	touch $@ .venv/installed

$(OLDEST)/installed: pyproject.toml constraints-oldest.txt
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python $(PIP) --constraint constraints-oldest.txt \
		--editable '.[benchmark,socp,cluster,dev]'
	touch $@
