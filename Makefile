PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
# Installs leave it to Python to compile the few modules that are used, and to keep them.
unexport PYTHONDONTWRITEBYTECODE
# The locked versions are Python 3.11's, and some have no wheels for the latest Pythons.
IS_LOCKED := $(BIN)/python -V | grep -q ' 3\.11\.'

.PHONY: demo test test-slow test-newest test-oldest bench soak notebooks pictures docs lock

demo: .venv/run.ok
	$(BIN)/petrijax fit workshop --set k=5

test: .venv/dev.ok
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy || { ! $(IS_LOCKED) && echo "Going on, as unlocked libraries may change their types."; }
	$(PYTEST) -m "not slow"

# The tests that take longest to compile, for which CI has no time.
test-slow: .venv/dev.ok
	$(PYTEST) -m slow

# A short run of every engine on the newest Python and libraries. Without micromamba it takes
# $(PYTHON), and NEWEST=python3.14 names another.
NEWEST ?= $(shell .ci/newest-python || echo $(PYTHON))
test-newest:
	"$(NEWEST)" -m venv --clear build/newest
	build/newest/bin/pip install --quiet --no-compile --editable . hypothesis pytest
	build/newest/bin/python -c "import sys, jax; print(sys.version, 'JAX', jax.__version__)"
	build/newest/bin/pytest -q tests/newest.py

# The same run at the lower bounds in pyproject.toml, for which $(PYTHON) must be 3.11.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | grep -v setuptools \
		| tr -d '"' | sed 's/>=/==/' > build/oldest/bounds
	build/oldest/bin/pip install --quiet --constraint build/oldest/bounds --editable ".[dev]"
	build/oldest/bin/pytest -q tests/newest.py tests/cli tests/formats tests/plot

bench: .venv/bench.ok
	$(BIN)/python -m benchmarks $(ONLY)

# Random nets through every engine. It resumes from build/soak, so remove that to start afresh.
# For a part: make soak ONLY="--seeds 0 8 --engines sim".
soak: .venv/run.ok
	$(BIN)/python -m soak $(ONLY)

# Runs the notebooks in full, and stores their outputs.
notebooks: .venv/dev.ok
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

# The manual as a site, in build/site. A broken link fails it.
docs: .venv/docs.ok
	rm -rf build/manual && mkdir -p build/manual/site
	cp -r LICENSE README.md docs notebooks build/manual && cp site/*.md build/manual/site
	$(BIN)/mkdocs build --config-file site/mkdocs.yml

# Draws the pictures of the README and the guides anew.
pictures: .venv/dev.ok
	$(BIN)/python -m tests.pages

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Each target installs only the extra it needs, at the locked versions. Other Pythons keep only
# those of ruff and mypy.
.venv/%.ok: pyproject.toml requirements.lock | $(BIN)/pip
	if $(IS_LOCKED); then cat; else grep -E '^(ruff|mypy)=='; fi \
		< requirements.lock > .venv/constraints
	$(BIN)/pip install --quiet --no-compile --constraint .venv/constraints --editable ".$(if $(filter run,$*),,[$*])"
	touch $@

lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --editable ".[dev,bench]"
	build/lock/bin/pip list --format freeze --exclude-editable --exclude pip > requirements.lock
	rm -r build/lock
