# Each target sets up its own virtual environment, and again when pyproject.toml changes.
PYTHON ?= python3
NEWEST_PYTHON ?= python3.12
OLDEST_JAX = $(shell sed -n 's/^ *"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)
QUICK = tests/test_architecture.py tests/problems tests/formats tests/spaces tests/kernels/test_step.py tests/solver/test_solve.py

.PHONY: demo test test-quick test-jax-versions clean

demo: .venv-demo/installed
	.venv-demo/bin/ssmc demo

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/pytest -n 2
	.venv-test/bin/ssmc reproduce --quick

test-quick: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/pytest -n 2 $(QUICK)

test-jax-versions: .venv-test/installed .venv-oldest/installed .venv-newest/installed
	.venv-newest/bin/python -m pip install --quiet --disable-pip-version-check --upgrade jax jaxlib
	.venv-oldest/bin/pytest -n 2
	.venv-newest/bin/pytest -n 2
	$(PYTHON) benchmarks/versions.py .venv-test/bin/python .venv-oldest/bin/python .venv-newest/bin/python

clean:
	rm -rf .venv-demo .venv-test .venv-oldest .venv-newest

PACKAGE = .[dev]
.venv-demo/installed: PACKAGE = .
.venv-oldest/installed: PINS = jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)
.venv-newest/installed: override PYTHON = $(NEWEST_PYTHON)
.venv-%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"ssmc-jax needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(PINS) --editable "$(PACKAGE)"
	touch $@
