PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := protocol designer node lab cli
FUZZ_SECONDS ?= 300

.PHONY: demo docs test test-long bench soak fuzz lint clean

demo: $(VENV)/.run  ## Run a small network and write its report
	rm -rf build/demo
	$(BIN)/scripnet lab --peers 16 --rounds 200 --seed 2 -r 5 --beta 0.95 --spread 0.1 --out build/demo

docs: $(VENV)/.run  ## Write docs/api.md from the code
	$(BIN)/python docs/generate_api.py

test: $(VENV)/.test
	$(BIN)/python -m compileall -q $(FOLDERS)  # once, rather than in each of hundreds of processes
	$(BIN)/pytest -q -n 3 --dist loadgroup -m "not slow"

test-long: $(VENV)/.test  ## RabbitMQ, Docker and the slowest of the rest
	$(BIN)/pytest -q -n 2 --dist loadgroup -m slow

bench: $(VENV)/.bench build/nutshell/.ready  ## Needs Mosquitto
	$(BIN)/python benchmarks/trades.py build/nutshell/bin/python

build/nutshell/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q cashu==0.20.2 'marshmallow<4' 'limits<4' 'setuptools<80'
	touch $@

soak: $(VENV)/.test  ## Run the simulator on many more seeds
	$(BIN)/python tests/sim/soak.py 20000
	$(BIN)/python tests/sim/soak.py 5000 --renew

fuzz: $(VENV)/.fuzz  ## An input that fails is kept in build/fuzz
	mkdir -p build/fuzz
	$(BIN)/python tests/fuzz/decoder.py build/fuzz -max_total_time=$(FUZZ_SECONDS)
	$(BIN)/python tests/fuzz/handlers.py build/fuzz -max_total_time=$(FUZZ_SECONDS)
	$(BIN)/python tests/fuzz/direct.py build/fuzz -max_total_time=$(FUZZ_SECONDS)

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

$(VENV)/.test $(VENV)/.lint $(VENV)/.fuzz $(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e '.[$(subst .,,$(@F))]'
	touch $@

clean:
	rm -rf $(VENV) build *.egg-info
