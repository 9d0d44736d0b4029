PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := build/oldest

# With `make PINS=`, pip chooses the versions.
PINS ?= constraints.txt
INSTALL := $(BIN)/python -m pip install --prefer-binary $(PINS:%=--constraint %)

# The workers fill the cores, so BLAS's threads would only spin. The tests' subprocesses start sooner from
# bytecode, and malloc keeps the pages that the next test needs again.
WORKERS ?= auto
TEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=1000000000 scripts/with-display --virtual
PYTEST := -m pytest --numprocesses=$(WORKERS) --maxprocesses=4

.PHONY: demo test test-oldest lint docs pins bench bench-quality bench-preview bench-large pictures train

# Exported, so that the shell reads it as one word whatever it holds.
export FILE

demo: $(VENV)/.installed
	@if scripts/with-display --has-screen; then set --; else set -- --screenshot build/demo.png; mkdir -p build; fi; \
	scripts/with-display $(BIN)/python examples/demo.py "$$@" $${FILE:+"$$FILE"}

test: $(VENV)/.installed
	$(TEST) $(BIN)/python $(PYTEST) $(ARGS)

# Every direct dependency at its lower bound. The oldest NumPy has wheels up to Python 3.12.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet uv
	$(OLDEST)/bin/uv pip install --quiet --native-tls --python $(OLDEST) --resolution lowest-direct --editable ".[all]"
	$(OLDEST)/bin/uv pip install --quiet --native-tls --python $(OLDEST) --group test
	$(TEST) $(OLDEST)/bin/python $(PYTEST) $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From nothing each time, as Sphinx warns only of the pages that it reads again. Reading the docstrings
# imports napari, which needs the system's OpenGL library.
docs: $(VENV)/.sphinx
	rm -rf build/docs
	scripts/with-display $(BIN)/python -m sphinx --quiet --fail-on-warning docs build/docs
	@echo "The manual is build/docs/index.html"

# The newest versions that suit every supported Python and system; ARGS="--upgrade-package numba" moves only
# one. PyTorch is left out, as its build depends on the hardware.
pins: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --upgrade uv
	$(BIN)/uv pip compile --quiet --native-tls --universal --python-version 3.11 --fork-strategy fewest \
		pyproject.toml --all-extras $(addprefix --group ,install test lint docs bench) \
		--no-annotate --custom-compile-command "make pins" --output-file constraints.txt $(or $(ARGS),--upgrade)

bench: $(VENV)/.peers
	$(BIN)/python benchmarks/speed.py $(ARGS)
	$(if $(ARGS),,$(BIN)/python benchmarks/denoise.py)
	$(if $(ARGS),,$(BIN)/python benchmarks/series.py speed)

bench-quality: $(VENV)/.peers
	PYTHONPATH=. $(BIN)/python benchmarks/quality.py $(ARGS)
	$(if $(ARGS),,$(BIN)/python benchmarks/series.py quality)

bench-preview: $(VENV)/.installed
	scripts/with-display $(BIN)/python benchmarks/preview.py $(ARGS)

bench-large: $(VENV)/.installed
	$(BIN)/python benchmarks/large_stack.py $(ARGS)

pictures: $(VENV)/.peers
	$(BIN)/python docs/make_pictures.py
	$(BIN)/python docs/make_chunks_figure.py
	$(BIN)/python docs/make_benchmark_plots.py
	scripts/with-display --virtual $(BIN)/python docs/make_screenshot.py

# One core for each network, and then the noise estimator. Large thresholds keep malloc from returning pages that the next step needs again.
train: $(VENV)/.installed
	$(INSTALL) --quiet --group train
	export OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=4000000000; \
	$(BIN)/python -m training.train 2 $(ARGS) & flat=$$!; \
	$(BIN)/python -m training.train 3 $(ARGS) && wait $$flat && \
	$(BIN)/python -m training.estimator.train $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	@$(PYTHON) -m venv $(VENV) || { echo "On Debian or Ubuntu, run: sudo apt-get install python3-venv" >&2; exit 1; }

# An editable install holds a copy of the manifest, so a change to that installs again.
$(VENV)/.installed: pyproject.toml napari.yaml $(PINS) | $(BIN)/pip
	$(INSTALL) --quiet "pip>=25.3"
	$(INSTALL) $(PINS:%=--build-constraint %) --editable ".[all]" --group test --group lint
	@touch $@

$(VENV)/.peers: $(VENV)/.installed
	$(INSTALL) --quiet --group bench
	@touch $@

$(VENV)/.sphinx: $(VENV)/.installed
	$(INSTALL) --quiet --group docs
	@touch $@
