# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Only what this machine can run; `make dist` builds every instruction set.
NATIVE := QCORE_BUILD_SIMD=native
KERNELS := $(shell find csrc -type f) setup.py

.PHONY: demo test lint format bench papers validate sanitize portability dist clean

demo: .venv/built
	$(BIN)/python examples/demo.py

test: .venv/built .venv/with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter %.pyx %.pxd %.pxi,$(KERNELS))
	$(BIN)/mypy --strict qcore

format: .venv/with-lint
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# Peers are installed one by one, so that one which this machine can't have is merely skipped.
bench: .venv/built .venv/with-test .venv/with-peers
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q bench --benchmark-quiet -W default
	$(BIN)/python -m bench.report

papers: .venv/built .venv/with-test
	$(BIN)/python -m bench.papers

# Needs nginx and HAProxy (on Debian: apt-get install nginx haproxy), and a quiet machine.
validate: .venv/built
	$(BIN)/python -m bench.validation

# In a copy, so that the ordinary kernels stay as they are.
sanitize: .venv/built .venv/with-test
	rm -rf build/sanitize/qcore build/sanitize/tests && mkdir -p build/sanitize
	tar cf - --exclude='*.so' csrc qcore tests docs examples bench *.py *.toml *.md LICENSE \
		| tar xf - -C build/sanitize
	cd build/sanitize && QCORE_SANITIZE=1 $(NATIVE) $(BIN)/python setup.py -q build_ext --inplace
	cd build/sanitize && PYTHONPATH=$$PWD ASAN_OPTIONS=detect_leaks=0 OPENBLAS_NUM_THREADS=1 \
		QCORE_DATA=$${QCORE_DATA:-$(CURDIR)/../shared/data} \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/pytest -q -n 2 --capture=sys

portability: .venv/built
	.ci/portability

dist: .venv/made
	$(BIN)/pip install -q build
	$(BIN)/python -m build

clean:
	rm -rf .venv build dist *.egg-info qcore/_kernels/baseline qcore/_kernels/avx*

# Prints what one table of pyproject.toml requires.
REQUIRES = $(BIN)/python -c 'import sys, tomllib; \
	toml = tomllib.load(open("pyproject.toml", "rb")); project = toml["project"]; \
	lists = {"build": toml["build-system"]["requires"], **project["optional-dependencies"]}; \
	print(*(r for name in sys.argv[1:] for r in lists[name] if "qcore" not in r), sep="\n")'

.venv/made:
	$(PYTHON) -m venv .venv
	touch $@

.venv/installed: .venv/made pyproject.toml
	$(REQUIRES) build > .venv/build.txt
	$(BIN)/pip install -q -r .venv/build.txt
	QCORE_BUILD=cpu $(BIN)/pip install -q --no-build-isolation -e .
	touch $@

.venv/built: .venv/installed $(KERNELS)
	@echo "Compiling the kernels, which takes a minute the first time."
	$(NATIVE) $(BIN)/python setup.py -q build_ext --inplace
	touch $@

.venv/with-test: .venv/installed
	$(REQUIRES) test plot dask excel jit parquet > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@

.venv/with-lint: .venv/installed
	$(REQUIRES) lint > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@

.venv/with-peers: .venv/installed
	for peer in $$($(REQUIRES) bench); do $(BIN)/pip install -q $$peer || echo "no $$peer"; done
	touch $@
