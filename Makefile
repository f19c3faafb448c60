PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test bench notebooks lock

demo: .venv/run.ok
	$(BIN)/petrijax fit workshop --set k=5

test: .venv/dev.ok
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

bench: .venv/bench.ok
	$(BIN)/python -m benchmarks $(ONLY)

# Runs the notebooks in full, and stores their outputs.
notebooks: .venv/dev.ok
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Each target installs only the extra it needs, at the locked versions.
.venv/%.ok: pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".$(if $(filter run,$*),,[$*])"
	touch $@

lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --editable ".[dev,bench]"
	build/lock/bin/pip list --format freeze --exclude-editable --exclude pip > requirements.lock
	rm -r build/lock
