PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := protocol designer node lab cli

.PHONY: demo test lint clean

demo: $(VENV)/.run  ## Run a small network and measure it
	$(BIN)/scripnet lab --peers 16 --rounds 400 --seed 2 -r 5 --beta 0.95

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.lint build/typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/typing && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p scripnet
	cd build/typing && $(abspath $(BIN))/lint-imports ../../pyproject.toml --no-cache

# mypy cannot follow setuptools' folder mapping, so it reads the packages through links.
build/typing:
	mkdir -p $@/scripnet
	for folder in $(FOLDERS); do ln -s ../../../$$folder $@/scripnet/$$folder; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	touch $@

$(VENV)/.test $(VENV)/.lint: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e '.[$(subst .,,$(@F))]'
	touch $@

clean:
	rm -rf $(VENV) build *.egg-info
