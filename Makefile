PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := protocol designer node lab cli
FUZZ_SECONDS ?= 300
LOWEST := build/lowest
UV := build/uv/bin/uv
# Between them these use every library: help, a design, a trade, files, a lab and the live page.
TELLING := \
	cli/test_usage.py \
	cli/test_design_and_simulate.py::test_design_answers_in_words \
	cli/test_design_and_simulate.py::test_the_printed_design_passes_check \
	cli/test_networks.py::test_the_lab_reports_what_simulate_does_and_an_audit \
	docker/test_requirements.py::test_scripnets_own_extras_are_kept \
	examples/test_examples.py \
	lab/watch/test_live_page.py::test_metrics_keep_names_as_text_and_never_count_down \
	lab/watch/test_live_page.py::test_the_command_says_which_port_it_picked \
	node/files/test_files.py::test_a_file_changed_while_shared_costs_nothing_and_is_listed_anew

.PHONY: demo docs test test-long test-lowest bench soak fuzz lint clean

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

test-lowest: $(LOWEST)/.ready  ## A few telling tests, on the lowest versions that we declare
	$(LOWEST)/bin/pytest -q $(addprefix tests/,$(TELLING))

# The first step fails if a library that we need has no wheel left for glibc 2.17. The second
# finds the lowest versions, and the third adds the newest test tools that go with them.
$(LOWEST)/.ready: pyproject.toml | $(UV)
	rm -rf $(LOWEST)
	$(PYTHON) -m venv --without-pip $(LOWEST)
	$(UV) pip compile -q -p $(LOWEST) --only-binary :all: --python-platform x86_64-manylinux2014 \
	    pyproject.toml -o $(LOWEST)/old-glibc.txt >/dev/null
	$(UV) pip compile -q -p $(LOWEST) --only-binary :all: --resolution lowest-direct --extra plot \
	    pyproject.toml -o $(LOWEST)/versions.txt >/dev/null
	$(UV) pip install -q -p $(LOWEST) -c $(LOWEST)/versions.txt -e '.[test]'
	touch $@

$(UV):
	$(PYTHON) -m venv build/uv
	build/uv/bin/python -m pip install -q --disable-pip-version-check uv

bench: $(VENV)/.bench build/nutshell/.ready  ## Needs Mosquitto
	$(BIN)/python benchmarks/trades.py build/nutshell/bin/python

build/nutshell/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q cashu==0.20.2 'marshmallow<4' 'limits<4' 'setuptools<80'
	touch $@

soak: $(VENV)/.test  ## Run the simulator on many more seeds
	$(BIN)/python tests/sim/soak.py 20000
	$(BIN)/python tests/sim/soak.py 5000 --renew
	$(BIN)/python tests/sim/soak.py 1000 --renew --plan '{"withdraw": true}'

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
	$(BIN)/python -m pip install -q --disable-pip-version-check --prefer-binary -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.fuzz $(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check --prefer-binary -e '.[$(subst .,,$(@F))]'
	touch $@

clean:
	rm -rf $(VENV) build *.egg-info
