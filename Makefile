PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/data tests/inference tests/prediction tests/processes tests/test_formulas.py \
	tests/test_metrics.py tests/covariates/test_estimates.py tests/selection/test_average.py

# Many tests start an interpreter, which should not compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint docs pictures

demo: .venv/ready
	$(BIN)/magmaclust demo

test: .venv/ready
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

quick: .venv/ready
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal $(QUICK)

docs: .venv/ready
	$(BIN)/zensical build --strict --clean

pictures: .venv/ready
	$(BIN)/python docs/pages.py

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/ready: setup.cfg pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
