PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
MARKS ?= not slow
SIZE ?= quick
OUTPUT ?= output/demo
NATIVE := $(wildcard torch_trpca/kernels/_native/*.h torch_trpca/kernels/_native/*.cpp)
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadgroup \
	-m "$(MARKS)"
TRITON_TESTS := tests/kernels/test_fused.py tests/kernels/test_formulas.py tests/kernels/test_foreground.py \
	tests/triton_kernels/test_solves.py tests/triton_kernels/test_first_use.py
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all

# Compiling only the modules that get imported is much quicker than letting pip compile them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-triton test-lowest gpu docs lint sanitize bench reproduce

demo: .venv/installed-cli
ifdef INPUT
	$(BIN)/torch-trpca separate "$(INPUT)" -o "$(OUTPUT)" --force
else
	$(BIN)/torch-trpca demo -o "$(OUTPUT)" --force
endif

test: .venv/installed-dev
	$(PYTEST) $(ARGS)
	$(PYTEST) tests/simulated $(ARGS) || test $$? = 5  # ARGS may select none of them

# The Triton kernels without a GPU: interpreted, compiled, and their launches counted.
test-triton: .venv/installed-dev .venv/installed-triton
	TRPCA_KERNELS=triton TRITON_INTERPRET=1 $(PYTEST) $(TRITON_TESTS) $(ARGS)
	$(PYTEST) tests/triton_kernels/test_compiled.py tests/simulated/test_launches.py $(ARGS)

# The tests in an environment of its own, with each dependency at its declared lower bound.
# That of torch is a download of gigabytes; LOWEST_TORCH=2.13.0 tests the rest without it.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/lower_bounds.py $(LOWEST_TORCH) > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	$(PYTEST:$(BIN)/%=$(LOWEST)/bin/%) $(ARGS)

# Every part runs even if an earlier one fails, so that one report has it all.
gpu: .venv/installed-dev .venv/installed-triton
	@$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no GPU; make test-triton needs none')"
	status=0; \
	$(BIN)/python -m bench.devices || status=1; \
	TRPCA_KERNELS=triton $(PYTEST) $(TRITON_TESTS) || status=1; \
	$(PYTEST) -k cuda || status=1; \
	exit $$status

docs: .venv/installed-docs
	$(BIN)/mkdocs build
	@echo "Open build/site/index.html"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	CXXFLAGS="-Wall -Wextra -Werror" TRPCA_BUILD=strict $(BIN)/python setup.py --quiet build_ext \
		--build-lib build/lint --build-temp build/lint

# The kernels' tests, on a copy of the package that is built with the sanitizers.
sanitize: .venv/installed-dev
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r torch_trpca tests bench setup.py pyproject.toml README.md build/sanitize
	cd build/sanitize && CXXFLAGS="$(SANITIZE)" LDFLAGS="$(SANITIZE)" TRPCA_BUILD=strict \
		../../$(BIN)/python setup.py --quiet build_ext --inplace --force
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		../../$(BIN)/python -m pytest -q --capture=sys tests/kernels $(ARGS)

bench: .venv/installed-dev .venv/installed-bench
	$(BIN)/pytest -q bench --benchmark-columns=min,median,max,rounds $(ARGS)

reproduce: .venv/installed-bench
	$(BIN)/python -m bench.experiments --size $(SIZE) $(CONFIG)

.venv/installed-%: pyproject.toml setup.py $(NATIVE)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile torch==2.13.0 --editable ".[$*]"
	touch $@
