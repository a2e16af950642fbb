# Each target first installs the locked versions into .venv, if they are not there yet.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
COMPILED := $(VENV)/.compiled
DEMO := outputs/demo
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
LOWEST := build/lowest
QUICK := analysis calls data models operators pipeline/cache pipeline/memory prepare registration \
	stages/common test_constraints.py test_interface.py test_manual.py
COMPARED := outputs/comparison
SLICE := 'dataset.matrix=[64,56]' dataset.readout=diameter monitor.pictures=false
SCENARIOS := phantom_regular,phantom_restless,phantom_cardiac,phantom_contrast

.PHONY: demo comparison quick test lowest lint docs pictures install lock

# Such small fits gain little from a second thread, so the two run side by side.
demo: $(COMPILED)
	$(MAKE) --no-print-directory --jobs 2 demo-extreme_mri demo-moco_mslr
	$(BIN)/mocoexp report $(DEMO) --out $(DEMO)/report.html \
		--picture $(DEMO)/comparison.png --movie $(DEMO)/comparison.gif

demo-%:
	$(ONE_THREAD) $(BIN)/mocoexp method=$* hydra.run.dir=$(DEMO)/$*

# All the runs behind docs/results.md. Running it again does only what is missing.
comparison: RUN = $(ONE_THREAD) $(BIN)/mocoexp
comparison: $(INSTALLED)
	$(RUN) experiment=fair_comparison dataset=phantom_2d $(SLICE) dataset.duration_s=16 \
		search.n_trials=4 'search.bodies=[201,202,203]' hydra.sweep.dir=$(COMPARED)/fair
	$(RUN) experiment=samples_per_unknown hydra.sweep.dir=$(COMPARED)/sampling
	$(RUN) experiment=extreme_settings hydra.sweep.dir=$(COMPARED)/extreme
	$(RUN) experiment=each_method dataset=$(SCENARIOS) $(SLICE) dataset.duration_s=16 \
		dataset.seed=201 hydra.sweep.dir=$(COMPARED)/slices
	$(RUN) experiment=each_method 'dataset.matrix=[32,24,28]' dataset.duration_s=20 \
		dataset.tr_s=0.0078125 dataset.seed=201 hydra.sweep.dir=$(COMPARED)/volume
	$(RUN) experiment=mslr_published dataset=phantom_2d dataset.duration_s=16 dataset.seed=201 \
		hydra.sweep.dir=$(COMPARED)/published
	$(RUN) experiment=binned_methods dataset=phantom_regular $(SLICE) dataset.seed=201,202,203 \
		hydra.sweep.dir=$(COMPARED)/binned
	$(RUN) experiment=learned_methods dataset=phantom_regular $(SLICE) dataset.seed=201,202,203 \
		hydra.sweep.dir=$(COMPARED)/learned
	$(RUN) experiment=breath_hold dataset.seed=201 "search.combinations=['method=gridding,cg_sense,l1_wavelet']" \
		hydra.sweep.dir=$(COMPARED)/hold
	$(RUN) experiment=joint_ablation dataset=phantom_2d $(SLICE) dataset.duration_s=16 dataset.seed=201 \
		dataset.bulk_moves=2 dataset.uptake=true effort=0.5 hydra.sweep.dir=$(COMPARED)/ablation
	for part in $(COMPARED)/*/; do $(BIN)/mocoexp report $$part || exit; done
	$(BIN)/python benchmarks/results_tables.py $(COMPARED)

quick: lint
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist loadfile -m 'not pipeline' $(addprefix tests/,$(QUICK))

# Fits, exports and both trackers, with the oldest version of each library that we declare.
# Its kernels are kept apart, since two versions of numba would overwrite each other's.
lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--requirement pyproject.toml 'pytest>=8.3'
	$(ONE_THREAD) PYTHONPATH=$(CURDIR) NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels \
		$(LOWEST)/bin/pytest -q --disable-warnings -k 'not wandb or no_name' \
		tests/calls tests/pipeline/run/test_export.py tests/tracking/test_trackers.py

test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist loadfile --durations 10

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

# The tutorials' pictures, from their own commands. Remove outputs/tutorials to fit them anew.
pictures: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python tools/pictures.py

install: $(COMPILED)

# The check also compiles the CPU's kernels, which the first fit would otherwise wait for.
$(COMPILED): $(INSTALLED)
	$(BIN)/mocoexp check --devices cpu
	touch $@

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
