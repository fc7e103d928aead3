PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The lower bounds of pyproject.toml, in an environment of their own
OLDEST_PYTHON ?= python3.10
OLDEST_VENV ?= .venv-oldest
OLDEST := torch==2.6.0 torchvision==0.21.0 torchdiffeq==0.2.5 tqdm==4.60.0 psutil==5.8.0
OLDEST_TRAINERS := transformers==4.57.1 accelerate==1.10.1 peft==0.17.1 trl==0.25.0 \
	pytorch-lightning==2.6.0 sentence-transformers==5.1.2 bitsandbytes==0.48.1

.PHONY: demo test test-device test-oldest lint

demo: $(VENV)/.has-examples
	$(BIN)/python examples/image_classification.py configs/digits.yaml

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

test-device: $(VENV)/.has-test
	$(BIN)/python -m pytest -m device

test-oldest:
	$(OLDEST_PYTHON) -m venv $(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python -m pip install $(OLDEST) pytest pytest-xdist hypothesis \
		scipy scikit-learn matplotlib tensorboard schedulefree torchmetrics
	$(OLDEST_VENV)/bin/python -m pytest --numprocesses 2 \
		--ignore tests/examples --ignore tests/trainers
	# The trainers need a later tqdm.
	$(OLDEST_VENV)/bin/python -m pip install $(filter torch%,$(OLDEST)) $(OLDEST_TRAINERS)
	$(OLDEST_VENV)/bin/python -m pytest --numprocesses 2 tests/trainers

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
