PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The lower bounds of pyproject.toml, in an environment of their own
OLDEST_PYTHON ?= python3.10
OLDEST_VENV ?= .venv-oldest
OLDEST := torch==2.6.0 torchvision==0.21.0 torchdiffeq==0.2.5 tqdm==4.60.0 psutil==5.8.0

.PHONY: demo test test-device test-oldest lint

demo: $(VENV)/.has-examples
	$(BIN)/python examples/image_classification.py configs/digits.yaml

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

test-device: $(VENV)/.has-test
	$(BIN)/python -m pytest -m device

test-oldest:
	$(OLDEST_PYTHON) -m venv $(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python -m pip install $(OLDEST) \
		pytest pytest-xdist hypothesis scipy matplotlib tensorboard schedulefree
	$(OLDEST_VENV)/bin/python -m pytest --numprocesses 2 \
		--ignore tests/examples --ignore tests/trainers

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs the extra of that name.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
