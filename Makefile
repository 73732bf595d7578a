PYTHON ?= python3
BIN := .venv/bin
MARKS ?= not slow
SIZE ?= quick
OUTPUT ?= output/demo
NATIVE := $(wildcard torch_trpca/kernels/_native/*.h torch_trpca/kernels/_native/*.cpp)
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all

# Compiling only the modules that get imported is much quicker than letting pip compile them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint sanitize bench reproduce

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
