PYTHON ?= python3
BIN := .venv/bin
GPU_PYTHON ?= $(firstword $(wildcard $(BIN)/python) $(PYTHON))

.PHONY: run test test-extras test-gpu lint docs

run: .venv/installed
	$(BIN)/torchbdris solve $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal --ignore tests/extras -m "not slow" $(ARGS)

# The tests of the extras, and the slowest of the others. Without a GPU, Sionna needs LLVM 19.
test-extras: .venv/installed-extras
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow $(ARGS)

# It installs nothing, and so keeps the machine's own CUDA build of torch.
test-gpu:
	@$(GPU_PYTHON) -c "import sys, torch; torch.cuda.is_available() or sys.exit('error: make test-gpu needs a GPU, and PyTorch ' + torch.__version__ + ' finds no CUDA device')"
	$(GPU_PYTHON) -m pytest -q -rs --disable-warnings tests/engine/test_cuda.py tests/engine/test_devices.py -k cuda $(ARGS)
	PYTHONPATH=. $(GPU_PYTHON) experiments/benchmark.py only=devices device=cuda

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
