# PYTHON makes the environment. ARGS goes to pytest, as in `make test ARGS="-k lm"`.
# JOBS is the processes that share the tests; 0 runs them in pytest's own.
PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN := $(VENV)/bin

# An environment that is a symbolic link belongs to something else: use it, and install nothing.
READY := $(shell test -L $(VENV) || echo $(VENV)/.installed)

.PHONY: demo test lint install
.DELETE_ON_ERROR:

demo: $(READY)
	$(BIN)/python -m examples.demo

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n $(JOBS) --dist loadfile $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: $(READY)

$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e ".[dev]"
	touch $@
