PYTHON ?= python3
BIN := .venv/bin
# Files go in the order of their names. By default those with few tests would go last, and they are the longest.
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -q

.PHONY: demo test test-arm test-quick lint bench clean

demo: .venv/has-demo
	$(BIN)/python examples/latex_spheres.py output/latex_spheres.png

test: .venv/has-dev
	tools/install-system-packages.sh test
	$(BIN)/python -m compileall -q gadfit_dist  # else, with PYTHONDONTWRITEBYTECODE, each worker and script compiles it
	$(PYTEST)

test-quick: .venv/has-dev
	$(PYTEST) -m "not slow"

test-arm: | $(BIN)/python
	PYTHON=$(BIN)/python tools/test-arm.sh

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	tools/install-system-packages.sh bench
	$(BIN)/python -m benchmarks.run $(if $(AGAINST),--against $(AGAINST))
	$(BIN)/python -m benchmarks.paired
	$(BIN)/python -m benchmarks.limits

clean:
	rm -rf .venv build output *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
