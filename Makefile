# Each target sets up its own virtual environment, and again when pyproject.toml changes.
PYTHON ?= python3

.PHONY: demo test clean

demo: .venv-demo/installed
	.venv-demo/bin/ssmc demo

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/pytest -n 2
	.venv-test/bin/ssmc reproduce --quick

clean:
	rm -rf .venv-demo .venv-test

.venv-demo/installed: PACKAGE = .
.venv-test/installed: PACKAGE = .[dev]
.venv-%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"ssmc-jax needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable "$(PACKAGE)"
	touch $@
