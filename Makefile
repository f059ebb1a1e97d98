PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-extras lint

run: .venv/installed
	$(BIN)/torchbdris solve $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal --ignore tests/extras $(ARGS)

# The slow tests of the extras, and of sweeps in several processes. Without a GPU, Sionna needs LLVM 19.
test-extras: .venv/installed-extras
	$(BIN)/pytest -q -n 2 --dist worksteal tests/extras $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed

.venv/installed-extras: .venv/installed-dev
	$(BIN)/pip install --quiet -c constraints.txt -e ".[sionna]"
	touch $@
