PYTHON ?= python3
BIN := .venv/bin
MARKS ?= not slow
SIZE ?= quick
OUTPUT ?= output/demo

# Compiling only the modules that get imported is much quicker than letting pip compile them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench reproduce

demo: .venv/installed-cli
ifdef INPUT
	$(BIN)/torch-trpca separate "$(INPUT)" -o "$(OUTPUT)" --force
else
	$(BIN)/torch-trpca demo -o "$(OUTPUT)" --force
endif

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadgroup \
		-m "$(MARKS)" $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-dev .venv/installed-bench
	$(BIN)/pytest -q bench --benchmark-columns=min,median,max,rounds $(ARGS)

reproduce: .venv/installed-bench
	$(BIN)/python -m bench.experiments --size $(SIZE) $(CONFIG)

.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile torch==2.13.0 --editable ".[$*]"
	touch $@
