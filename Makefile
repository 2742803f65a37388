PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard $(addprefix dualreg_cy/_kernels/*.,pyx pxd h))
PACKAGE := pyproject.toml setup.py $(KERNELS)
CROSS := cross-windows cross-arm cross-macos cross-wheel
# cython-lint runs pycodestyle by name.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo quick test lint check-install bench fuzz interop sanitize schemas $(CROSS)

demo: .venv/installed
	@$(BIN)/python -m prefect_dualreg.demo

# Idle OpenMP threads must sleep, or they take the other test processes' cores.
test quick: .venv/installed-dev
	OMP_WAIT_POLICY=passive $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal $(TESTS)

quick: TESTS := $(addprefix tests/,api delivery estimator io kernels portability released test_layout.py)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/mypy

check-install: .venv/installed-dev
	bash .ci/check-install

bench: .venv/installed-bench
	for name in paper pairs speed surveys buildings arrivals terrain control large_files dense flows; do $(BIN)/python -m benchmarks.$$name || exit; done

fuzz: .venv/installed-bench
	$(BIN)/python -m benchmarks.fuzz

# Needs the pdal command, which conda-forge has.
interop: .venv/installed-interop
	$(BIN)/python -m benchmarks.interop

# Builds a copy, so that the checkout's own kernels stay fast. The team's harness brings its own OpenMP, so that is not linked.
sanitize: .venv/installed-dev
	rm -rf build/sanitize && mkdir -p build/sanitize
	$(CC) -O1 -g -fsanitize=thread -fopenmp -Idualreg_cy/_kernels -c tests/kernels/team_races.c -o build/sanitize/team_races.o
	$(CC) -fsanitize=thread -pthread build/sanitize/team_races.o -o build/sanitize/team_races
	TSAN_OPTIONS=halt_on_error=1 build/sanitize/team_races
	DUALREG_SANITIZE=1 $(BIN)/python setup.py -q build --build-lib build/sanitize --build-temp build/sanitize/objects
	cp -r tests benchmarks synthetic pyproject.toml build/sanitize
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		../../$(BIN)/python -m pytest -q --capture=sys tests/kernels

# Each script says what it needs.
$(CROSS): cross-%: .venv/installed-dev
	cross/$*

schemas: .venv/installed
	$(BIN)/python -m prefect_dualreg.schemas data_schemas

$(BIN)/python:
	@$(PYTHON) -m venv .venv

.venv/installed: $(PACKAGE) | $(BIN)/python
	@echo "Installing the libraries and compiling the kernels. This takes about three minutes, and is done once."
	@$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	@touch $@

.venv/installed-dev: $(PACKAGE) | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch .venv/installed $@

.venv/installed-interop: $(PACKAGE) | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[interop]'
	touch .venv/installed $@

.venv/installed-bench: $(PACKAGE) | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev,bench]'
	touch .venv/installed .venv/installed-dev $@
