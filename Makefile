PYTHON ?= python3
BIN := .venv/bin
TEST_EXTRAS := test,validate,lab,dask,thorlabs,alpaca,micromanager,genicam,visa,fits

# Bytecode is written on first import: compiling every installed file would take minutes.
unexport PYTHONDONTWRITEBYTECODE
# uv is to trust the certificates that pip does.
ifdef PIP_CERT
export SSL_CERT_FILE ?= $(PIP_CERT)
endif

.PHONY: study paper quick test validate lint lab benchmark wheel-check oldest-check lock

study: .venv/has-core
	$(BIN)/alignlib reproduce

paper: .venv/has-core
	$(BIN)/alignlib reproduce --to 5

quick: .venv/has-core
	$(BIN)/alignlib reproduce --profile quick

test: .venv/has-test
	$(BIN)/pytest -q -n auto --dist loadfile

validate: .venv/has-validate
	$(BIN)/alignlib validate

lint: .venv/has-test .venv/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# It serves the whole checkout, since the notebooks link to docs/ and figures/.
lab: .venv/has-lab
	$(BIN)/jupyter lab --LabApp.default_url=/lab/tree/notebooks

# One alone: make benchmark BENCHMARKS=benchmarks/scale.py
# conclusions.py is left out, since it runs the whole study for each seed.
BENCHMARKS ?= $(filter-out %/conclusions.py,$(sort $(wildcard benchmarks/[a-z]*.py)))
benchmark: .venv/has-benchmark
	@for script in $(BENCHMARKS); do echo "== $$script"; $(BIN)/python $$script || exit 1; done

wheel-check: .venv/has-core
	$(BIN)/python .ci/check_wheel.py

# Each dependency that has a lower bound is installed at that bound, in an environment of its own.
OLDEST := runs/oldest
oldest-check: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2.*/p' pyproject.toml > $(OLDEST)/bounds.txt
	$(BIN)/uv pip install --quiet --python $(OLDEST) --constraint $(OLDEST)/bounds.txt --editable ".[fits]" pytest hypothesis
	$(OLDEST)/bin/pytest -q tests/formats tests/sensing tests/estimation/test_active.py

# After a change to pyproject.toml's dependencies. Add UPGRADE=--upgrade for the newest versions.
lock: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 $(UPGRADE) \
		--no-annotate --custom-compile-command "make lock" --quiet --output-file requirements.lock

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11" or 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint requirements.lock uv

# Each target installs only the extras that it needs, at the locked versions. uv takes seconds where pip
# takes minutes, but only pip knows of a mirror that is set in pip's own configuration.
EXTRAS = [$*]
INSTALL = install --quiet --constraint requirements.lock --editable ".$(EXTRAS)"
.venv/has-core: EXTRAS =
.venv/has-test: EXTRAS = [$(TEST_EXTRAS)]
.venv/has-%: pyproject.toml requirements.lock | $(BIN)/uv
	$(BIN)/uv pip $(INSTALL) --python $(BIN)/python || $(BIN)/python -m pip $(INSTALL) --no-compile
	@touch $@
