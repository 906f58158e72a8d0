PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LIBRARIES := protocols drivers sim_instruments analysis

.PHONY: demo papers docs docs-check test test-slow lint view validate soak interop bench clean

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	$(BIN)/python -m compileall -q labctl $(LIBRARIES)
	$(BIN)/python -m labctl.pipeline.warm_up
	touch $@

demo: $(READY)
	$(BIN)/labctl demo --out build/demo

papers: $(READY)
	$(BIN)/python examples/papers/run.py build/papers

.venv/.docs: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[docs]"
	touch $@

docs: .venv/.docs
	$(BIN)/python -m tests.manual reference site --write

docs-check: .venv/.docs
	$(BIN)/python -m tests.manual reference examples

# With bytecode kept, each worker and subprocess need not compile the same files again. The plugins
# are named, or pytest would rewrite the assertions in all of labctl, since it has one of them.
PYTEST := PYTHONDONTWRITEBYTECODE= PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(BIN)/python -m pytest \
	-p xdist -p timeout -p hypothesispytest -p labctl_lab --dist worksteal

test: $(READY)
	$(PYTEST) -n 3 -m "not slow"

test-slow: $(READY)
	$(PYTEST) -n 2 -m slow

lint: $(READY) view
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32

# Type checkers cannot follow the wheel's folder mapping, so they get a view of links.
view:
	mkdir -p build/view/labctl
	for library in $(LIBRARIES); do ln -sfn ../../../$$library build/view/labctl/$$library; done

validate: $(READY)
	$(BIN)/python -m tests.validation $(ARGS)

soak: $(READY)
	$(BIN)/python -m tests.soak $(ARGS)

interop: $(READY)
	$(BIN)/python -m tests.interop $(ARGS)

bench: $(READY)
	$(BIN)/python -m tests.benchmarks $(ARGS)

clean:
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis
