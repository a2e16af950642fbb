# Each target first installs the locked versions into .venv, if they are not there yet.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
DEMO := outputs/demo
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint install lock

demo: $(INSTALLED)
	$(BIN)/mocoexp -m method=extreme_mri,moco_mslr hydra.sweep.dir=$(DEMO)
	$(BIN)/mocoexp report $(DEMO) --out $(DEMO)/report.html \
		--picture $(DEMO)/comparison.png --movie $(DEMO)/comparison.gif

test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist loadfile --durations 10

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(INSTALLED)

# torch comes first and alone, so that pip takes a CPU build where one is on offer.
$(INSTALLED): pyproject.toml requirements-dev.lock
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 14) else \
		"mocoexp needs Python 3.11 to 3.13. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint requirements-dev.lock torch==2.13.0
	$(BIN)/pip install --quiet --constraint requirements-dev.lock --editable '.[dev]'
	touch $@

# Moves every version but torch's to the newest that pyproject.toml allows.
lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet torch==2.13.0
	build/lock/bin/pip install --quiet --editable '.[dev]'
	(echo '# The versions used in development and CI, as pip constraints. Renew with: make lock'; \
		build/lock/bin/pip freeze --exclude-editable | sed 's/+cpu$$//') > requirements-dev.lock
