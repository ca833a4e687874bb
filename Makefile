PYTHON ?= python3
BIN := .venv/bin
TEST_EXTRAS := test,validate,dask,thorlabs,alpaca,micromanager,fits

.PHONY: study quick test validate lint lab benchmark wheel-check lock

study: .venv/has-core
	$(BIN)/alignlib reproduce

quick: .venv/has-core
	$(BIN)/alignlib reproduce --profile quick

test: .venv/has-test
	$(BIN)/pytest -q

validate: .venv/has-validate
	$(BIN)/python -m alignlib.study.validate

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

lab: .venv/has-lab
	$(BIN)/jupyter lab notebooks

# One alone: make benchmark BENCHMARKS=benchmarks/scale.py
BENCHMARKS ?= $(sort $(wildcard benchmarks/[a-z]*.py))
benchmark: .venv/has-benchmark
	@for script in $(BENCHMARKS); do echo "== $$script"; $(BIN)/python $$script || exit 1; done

wheel-check: .venv/has-core
	$(BIN)/python .ci/check_wheel.py

# After a change to pyproject.toml's dependencies. Needs uv; add UPGRADE=--upgrade for the newest versions.
lock:
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 $(UPGRADE) \
		--no-annotate --custom-compile-command "make lock" --quiet --output-file requirements.lock

# Each target installs only the extras that it needs, at the locked versions.
.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -f $@; exit 1; }

EXTRAS = [$*]
.venv/has-core: EXTRAS =
.venv/has-test: EXTRAS = [$(TEST_EXTRAS)]
.venv/has-%: pyproject.toml requirements.lock | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable ".$(EXTRAS)"
	@touch $@
