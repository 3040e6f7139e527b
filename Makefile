PYTHON ?= python3
BIN := .venv/bin
# CI gives its pinned versions here. Without them, pip takes the newest that suit this Python and system.
CONSTRAINTS ?=
INSTALL := install --quiet $(if $(CONSTRAINTS),--constraint $(CONSTRAINTS))
# Most of what the tests install is never imported, so it is compiled on first use. Containers often
# forbid keeping that, and each of the tests' many processes would then compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE
# On the path, or else from pyenv, whose shims are on the path even when they do not work.
PYTHON_3_13 ?= $(shell for python in python3.13 $(HOME)/.pyenv/versions/3.13*/bin/python; do \
	$$python -c '' 2>/dev/null && echo $$python && break; done)
VENV_3_13 ?= .venv-3.13
# What rests on asyncio, ssl and sqlite3, which change most between versions, and compiles no kernel.
TESTS_3_13 ?= tests/drivers/transports/mqtt/test_broker.py tests/monitor/notify/test_webhook.py \
	tests/drivers/transports/mqtt/test_source.py::test_tls_checks_both_sides tests/monitor/cli/test_backup.py

# What needs no server, browser, public data or waiting in real time.
QUICK_TESTS ?= tests/drivers/protocols tests/drivers/files tests/monitor/alarms tests/monitor/analysis \
	tests/monitor/config tests/monitor/model tests/monitor/result tests/monitor/live/test_arrests.py \
	tests/monitor/live/test_active_alarms.py tests/monitor/store/test_store.py tests/test_released_surface.py

.PHONY: demo docs test test-quick test-3.13 lint kernels constraints

demo: .venv/.run
	$(BIN)/patchwatch demo $(ARGS)

docs: .venv/.docs
	$(BIN)/python -m docs.tools
	$(BIN)/sphinx-build -qW -c docs/tools -d build/doctrees docs build/site
	@echo "Open build/site/index.html"

# Once, and not by every worker of the tests.
kernels: .venv/.dev
	$(BIN)/python -c 'from monitor.analysis.stream.warm_up import warm_up; warm_up()'

# There are more workers than cores because many tests wait on real links in real time.
test: lint kernels
	$(BIN)/pytest --cov --numprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

# For the edit loop: under a minute once the kernels are compiled.
test-quick: kernels
	$(BIN)/ruff check .
	$(BIN)/pytest --quiet --numprocesses 2 -m 'not public_data' $(QUICK_TESTS) $(ARGS)

test-3.13:
	@if [ -n "$(PYTHON_3_13)" ]; then \
		$(MAKE) --no-print-directory $(VENV_3_13)/.test && $(VENV_3_13)/bin/pytest --quiet $(TESTS_3_13); \
	else \
		echo "Not tested on Python 3.13, which was not found: set PYTHON_3_13 to its path."; \
	fi

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# Pins what a fresh .venv holds. A local label, as in torch's `+cpu`, would tie a pin to one registry.
constraints: .venv/.dev
	{ echo '# The versions that CI installs. To renew them, on Python 3.11: rm -r .venv && make constraints'; \
	$(BIN)/pip list --format freeze --exclude-editable --exclude pip | sed 's/+.*//'; } > .ci/constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable .
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable '.[docs]'
	touch $@ .venv/.run

.venv/.dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/pip $(INSTALL) --no-compile --editable '.[dev]'
	touch $@ .venv/.docs .venv/.run

$(VENV_3_13)/.test: pyproject.toml $(CONSTRAINTS)
	$(PYTHON_3_13) -m venv $(VENV_3_13)
	$(VENV_3_13)/bin/pip $(INSTALL) --no-compile --editable '.[test]'
	touch $@
