PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install bright gaia

demo: .venv/installed
	$(BIN)/rvdask demo

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The model behind `--weights bright`, from the real stars that the tests read.
bright: .venv/installed
	run=$$(mktemp -d) \
	&& $(BIN)/rvdask prepare ../shared/gaia/dr3_bright.parquet --model mixture --out $$run \
	&& $(BIN)/rvdask train $$run && $(BIN)/rvdask evaluate $$run \
	&& mkdir -p rvdask/models/bundled/bright && cp $$run/model/* rvdask/models/bundled/bright \
	&& rm -r $$run

# The same for `--weights gaia`.
gaia: .venv/installed
	$(BIN)/python -m recipes.gaia
