PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-extras lint docs

run: .venv/installed
	$(BIN)/torchbdris solve $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal --ignore tests/extras -m "not slow" $(ARGS)

# The tests of the extras, and the slowest of the others. Without a GPU, Sionna needs LLVM 19.
test-extras: .venv/installed-extras
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	$(BIN)/python docs/build_api.py build/api

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed

# DeepMIMO is only for the test of its recipe. It asks for an older NumPy, which it does not need for that.
.venv/installed-extras: .venv/installed-dev
	$(BIN)/pip install --quiet -c constraints.txt -e ".[sionna]" requests
	$(BIN)/pip install --quiet -c constraints.txt --no-deps deepmimo
	touch $@
