PYTHON ?= python$(shell cat .python-version)
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

# Without a bytecode cache, every command that a test starts would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint test-quick test-slow test-models setup docs train

demo: $(READY)
	$(BIN)/rpca separate sample_data/street.mp4 -o demo/street --overwrite --write background,foreground,mask,compare,plate
	$(BIN)/rpca separate sample_data/handheld.mp4 -o demo/handheld --overwrite --write compare,panorama
	$(BIN)/rpca events sample_data/street.mp4 -o demo/events --overwrite
	$(BIN)/rpca decloud sample_data/clouds/images --mask sample_data/clouds/masks -o demo/clouds --overwrite
	@echo "Open demo/street/compare.mp4, demo/handheld/panorama.png and the preview.png in each directory"

# Side by side, since mypy alone would leave a core idle.
test: $(READY)
	@$(MAKE) --no-print-directory -j2 lint test-quick

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-quick: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m "not slow and not models"

test-slow: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m slow

# It installs PyTorch and downloads the default models.
test-models: $(READY)
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -e ".[models]"
	$(BIN)/pytest -m models tests/models

setup: $(READY)

docs: $(READY)
	$(BIN)/python -m docs.generate_options

# About an hour on two cores. It has an environment of its own, since nothing else needs PyTorch.
# The allocator is told to keep what it frees, or each step would fault in fresh pages.
KEEP_MEMORY := MALLOC_TRIM_THRESHOLD_=2000000000 MALLOC_MMAP_THRESHOLD_=2000000000
TRAINING_VENV ?= .venv-training
train:
	$(TRAINING_VENV)/bin/python -m pip --version >/dev/null 2>&1 || $(PYTHON) -m venv $(TRAINING_VENV)
	$(TRAINING_VENV)/bin/python -m pip install --quiet --disable-pip-version-check -r training/requirements.txt -e .
	OPENBLAS_NUM_THREADS=1 $(KEEP_MEMORY) $(TRAINING_VENV)/bin/python -m training

$(READY): pyproject.toml requirements-dev.txt
	$(BIN)/python -m pip --version >/dev/null 2>&1 || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -r requirements-dev.txt -e ".[cluster,cubes,heic]"
	# Its requirements name OpenCV's desktop wheel, which would overwrite the headless one.
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --no-deps trackeval
	touch $@
