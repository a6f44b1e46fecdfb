PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: run docs test

run: $(INSTALLED)
	$(BIN)/torchnodev verify spiral_nonlinear --plot spiral_nonlinear.png

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

test: docs
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -e '.[test]'
	touch $@
