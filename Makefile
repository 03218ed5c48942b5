PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test oracles lint docs bench figures clean

demo: $(VENV)/has-plot
	mkdir -p demo
	$(BIN)/hpxtool info sample_data/iqu_ring.fits
	$(BIN)/hpxtool grid --overwrite sample_data/iqu_ring.fits demo/image.fits
	$(BIN)/hpxtool ungrid --overwrite demo/image.fits demo/back.fits
	$(BIN)/python docs/scripts/compare.py sample_data/iqu_ring.fits demo/back.fits
	$(BIN)/hpxtool plot --overwrite sample_data/iqu_ring.fits demo/sky.png
	@echo "Open demo/sky.png to see the sky, or demo/image.fits in any FITS viewer."

# Many tests start a new Python process, which is quicker with compiled modules and without BLAS threads.
test: $(VENV)/has-test
	$(BIN)/python -m compileall -q hpxtool
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

# Other programs that some tests compare with. Those tests skip without them.
oracles: $(VENV)/has-oracles

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as a site. Open docs/_build/index.html.
docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

bench: $(VENV)/has-test $(VENV)/has-oracles
	$(BIN)/python benchmarks/run.py $(SECTIONS)

figures: $(VENV)/has-plot
	$(BIN)/python docs/scripts/figures.py

clean:
	rm -rf $(VENV) demo build dist docs/_build hpxtool.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the package with one of its extras.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
