# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
TORCH = torch==2.13.0
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet
WITH_FRAMEWORKS = PYTHONPATH=$(abspath $(VENV))/frameworks

# One environment for each file in tests/environments/requirements.
ENVS ?= .venv-others
STACKS = oldest between newest
HOSTS = trl swift llamafactory openrlhf axolotl lightning
# axolotl needs this Python. LLaMA-Factory then shares its CUDA build of torch.
PYTHON_axolotl = 3.12
PYTHON_llamafactory = 3.12
PYTHON_oldest = 3.10
PYTHON_between = 3.12
PYTHON_newest = 3.13
STACK_TESTS = tests/adapters/test_wrappers.py tests/adapters/test_versions.py tests/adapters/fsdp2 tests/self_check \
	tests/state/test_resume.py tests/codec/test_triton.py::test_compiles_for_nvidia_and_amd \
	tests/comm/test_shutdown.py tests/environments/test_stack.py
# A machine may hold pip to an older torch than these ask for.
UNCAPPED = PIP_CONSTRAINT=/dev/null
# megatron-core has no wheels for Python 3.11 from 0.17 on, but only its data set helpers are compiled.
AS_PYTHON_3_12 = --python-version 3.12 --only-binary :all: --ignore-requires-python
# Those environments are installed without bytecode, and keep what they compile.
WITH_BYTECODE = PYTHONDONTWRITEBYTECODE=

.PHONY: demo test test-slow lint test-frameworks test-older-frameworks test-deepspeeds test-oldest test-stacks test-hosts test-latest test-gpu test-soak fuzz loops pretrained benchmark

demo: $(VENV)/.demo
	$(BIN)/loco train quickstart --output_dir outputs/demo --overwrite_output_dir

# Much of a test is one process importing or compiling, so two files run at a time.
IN_PARALLEL = --numprocesses 2 --dist loadfile

test: lint
	$(BIN)/pytest $(IN_PARALLEL) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest $(IN_PARALLEL) -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-frameworks: $(VENV)/.frameworks
	$(WITH_FRAMEWORKS) $(BIN)/pytest tests/frameworks $(ARGS)

test-older-frameworks: $(VENV)/.older-frameworks
	$(WITH_BYTECODE) PYTHONPATH=$(abspath $(VENV))/older-frameworks:$(abspath $(VENV))/frameworks \
		$(BIN)/pytest tests/frameworks $(ARGS)

# The releases between those two that other trainers pin.
DEEPSPEEDS = 0.18.6 0.18.9 0.19.6 0.19.9

test-deepspeeds: $(DEEPSPEEDS:%=test-deepspeed-%)

test-deepspeed-%: $(VENV)/.frameworks
	DS_BUILD_OPS=0 $(PIP) --no-deps --no-compile --upgrade --target $(VENV)/deepspeed-$* deepspeed==$*
	$(WITH_BYTECODE) PYTHONPATH=$(abspath $(VENV))/deepspeed-$*:$(abspath $(VENV))/frameworks \
		$(BIN)/pytest tests/frameworks/deepspeed $(ARGS)

test-soak: $(VENV)/.dev
	$(BIN)/pytest --capture=no tests/soak $(ARGS)

fuzz: $(VENV)/.dev
	$(BIN)/pytest tests/fuzz $(ARGS)

loops: $(VENV)/.frameworks
	$(WITH_FRAMEWORKS) $(BIN)/python -m tests.loops $(ARGS)

# The main environment names a pytest plugin that the older huggingface_hub lacks.
test-oldest: $(VENV)/.oldest
	$(WITH_BYTECODE) PYTHONPATH=$(abspath $(VENV))/oldest PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(BIN)/pytest -p pytest_timeout tests/environments/test_oldest.py $(ARGS)

test-stacks: $(STACKS:%=test-stack-%)

test-stack-%: $(ENVS)/%/.made
	$(WITH_BYTECODE) $(ENVS)/$*/bin/python -m pytest $(STACK_TESTS) $(ARGS)

test-hosts: $(HOSTS:%=test-host-%)

test-host-%: $(ENVS)/%/.made $(VENV)/.dev
	$(WITH_BYTECODE) $(BIN)/pytest tests/environments/test_hosts*.py -k $* --environments=$(abspath $(ENVS)) $(ARGS)

test-latest:
	$(UNCAPPED) $(MAKE) VENV=.venv-latest TORCH=torch .venv-latest/.dev
	$(UNCAPPED) .venv-latest/bin/python -m pip install --quiet --upgrade torch
	.venv-latest/bin/pytest $(ARGS)

test-gpu: $(VENV)/.dev
	LOCO_TEST_DEVICE=cuda $(BIN)/pytest $(ARGS)
	$(BIN)/torchrun --nproc-per-node 2 -m benchmarks.run --output outputs/benchmark-gpu --overwrite

pretrained: $(VENV)/.dev
	$(BIN)/python -m benchmarks.pretrained $(ARGS)

benchmark: $(VENV)/.frameworks
	$(WITH_FRAMEWORKS) $(BIN)/python -m benchmarks.run $(ARGS)

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(PIP) $(TORCH)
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
		deepspeed==0.20.3 einops hjson msgpack ninja py-cpuinfo
	$(PIP) --no-deps --upgrade --target $(VENV)/frameworks $(AS_PYTHON_3_12) megatron-core==0.19.2
	touch $@

# The lower bounds of their extras.
$(VENV)/.older-frameworks: $(VENV)/.frameworks
	DS_BUILD_OPS=0 $(PIP) --no-deps --no-compile --upgrade --target $(VENV)/older-frameworks \
		deepspeed==0.18.4 megatron-core==0.15.3
	touch $@

# Laid over the main environment, whose torch it shares.
$(VENV)/.oldest: $(VENV)/.dev tests/environments/requirements/oldest.txt
	rm -rf $(VENV)/oldest
	$(PIP) --no-deps --no-compile --target $(VENV)/oldest "huggingface_hub<1" datasets==4.0.0 "tokenizers==0.22.*" \
		$(shell grep -E '^(transformers|accelerate|peft)==' tests/environments/requirements/oldest.txt)
	touch $@

$(ENVS)/uv/bin/uv:
	$(PYTHON) -m venv $(ENVS)/uv
	$(ENVS)/uv/bin/python -m pip install --quiet uv

# Each takes gigabytes, so it is rebuilt when its requirements change, and not when a checkout touches them.
# uv installs them, since it can leave a dependency out and stores a package that several share only once.
.PRECIOUS: $(ENVS)/%/.made
$(ENVS)/%/.made: RELEASE = $(or $(PYTHON_$*),3.11)
$(ENVS)/%/.made: tests/environments/requirements/%.txt | $(ENVS)/uv/bin/uv
	cmp --silent $< $@ || { \
		PYENV_VERSION=$(RELEASE) python$(RELEASE) -m venv --clear --without-pip $(@D) && \
		DS_BUILD_OPS=0 $(ENVS)/uv/bin/uv pip install --quiet --python $(@D) --cache-dir $(ENVS)/cache \
			$(PIP_FIND_LINKS:%=--find-links %) --excludes $(<D)/excluded.txt --requirement $< pip; }
	cp $< $@
