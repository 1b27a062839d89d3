# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
# The oldest and the newest torch that pyproject.toml allows.
TORCH = 2.13.0
TORCH_LATEST = 2.14.1
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet
WITH_FRAMEWORKS = PYTHONPATH=$(abspath $(VENV))/frameworks

.PHONY: demo test lint test-frameworks test-latest test-gpu test-soak fuzz benchmark

demo: $(VENV)/.demo
	$(BIN)/loco train quickstart --output_dir outputs/demo --overwrite_output_dir

test: lint
	$(BIN)/pytest $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-frameworks: $(VENV)/.frameworks
	$(WITH_FRAMEWORKS) $(BIN)/pytest tests/frameworks $(ARGS)

test-soak: $(VENV)/.dev
	$(BIN)/pytest --capture=no tests/soak $(ARGS)

fuzz: $(VENV)/.dev
	$(BIN)/pytest tests/fuzz $(ARGS)

test-latest:
	$(MAKE) VENV=.venv-latest TORCH=$(TORCH_LATEST) .venv-latest/.dev
	.venv-latest/bin/pytest $(ARGS)

test-gpu: $(VENV)/.dev
	LOCO_TEST_DEVICE=cuda $(BIN)/pytest $(ARGS)
	$(BIN)/torchrun --nproc-per-node 2 -m benchmarks.run --output outputs/benchmark-gpu --overwrite

benchmark: $(VENV)/.frameworks
	$(WITH_FRAMEWORKS) $(BIN)/python -m benchmarks.run $(ARGS)

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(PIP) torch==$(TORCH)
	touch $@

$(VENV)/.demo: $(VENV)/.torch pyproject.toml
	$(PIP) --editable ".[cpu]"
	touch $@

$(VENV)/.dev: $(VENV)/.torch pyproject.toml
	$(PIP) --editable ".[dev]"
	touch $@

# Kept apart, since Transformers changes course when it can import DeepSpeed. Without their own dependencies,
# which need CUDA.
$(VENV)/.frameworks: $(VENV)/.dev
	DS_BUILD_OPS=0 $(PIP) --no-deps --upgrade --target $(VENV)/frameworks \
		deepspeed==0.20.3 megatron-core==0.16.1 einops hjson msgpack ninja py-cpuinfo
	touch $@
