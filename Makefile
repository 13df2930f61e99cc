PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-arm test-quick lint bench clean

demo: .venv/has-demo
	$(BIN)/python examples/latex_spheres.py output/latex_spheres.png

test: .venv/has-dev
	tools/install-system-packages.sh test
	$(BIN)/python -m pytest -n 2 --dist loadfile -q

test-quick: .venv/has-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -q -m "not slow"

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
