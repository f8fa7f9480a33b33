PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all lint

demo: $(VENV)/.installed
	$(BIN)/testbed run experiment=train_gate runs=2000

test: $(VENV)/.installed
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-all: test test-slow

test-slow: $(VENV)/.installed
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

.PHONY: docs pictures

docs: $(VENV)/.tools
	rm -rf build/docs
	$(BIN)/sphinx-build -q --fail-on-warning -c docs/site docs build/docs
	@echo "The manual: build/docs/index.html"

pictures: $(VENV)/.installed
	$(BIN)/python -m tests.pages README.md
	$(BIN)/python -m tests.pages docs/tutorial.md
	$(BIN)/python -m tests.pages docs/studies/curves.md
	$(BIN)/python -m tests.pages docs/built_in/examples.md

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[test]"
	touch $@

$(VENV)/.tools: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
