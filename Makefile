# Each target installs what it needs; scripts/setup says how.
export VENV ?= .venv
MPIRUN ?= mpirun
STRESS_RANKS ?= 2
STRESS ?= --cache build/references
RUN = . $(abspath $(VENV))/env.sh &&

.PHONY: demo test test-slow test-exhaustive test-ranks test-all stress lint bench test-install test-debian test-image

demo: $(VENV)/with-test
	$(RUN) $(MPIRUN) -n 2 dolfinx-riccati heat --output results

test: $(VENV)/with-test
	$(RUN) scripts/test "not slow and not core" "core and not slow"

test-slow: $(VENV)/with-test
	$(RUN) scripts/test "core and not slow or slow and not (core or exhaustive)" \
		"core and slow and not exhaustive" "core and not slow"

test-exhaustive: $(VENV)/with-test
	$(RUN) TEST_SECONDS=5400 scripts/test exhaustive

test-ranks: $(VENV)/with-test
	$(RUN) TEST_SECONDS=5400 scripts/test "slow or not slow" "slow or not slow" "slow or not slow"

test-all: test-ranks
	scripts/test-debian test-ranks

stress: $(VENV)/with-test
	$(RUN) OMP_NUM_THREADS=1 $(MPIRUN) -n $(STRESS_RANKS) python tests/stress.py $(STRESS)

lint: $(VENV)/with-lint
	$(RUN) ruff check . && ruff format --check . && mypy

bench: $(VENV)/with-bench
	$(RUN) python -m benchmarks.run $(BENCH)

test-install: $(VENV)/with-test
	$(RUN) scripts/test-install

test-debian:
	scripts/test-debian test

test-image:
	scripts/test-image

$(VENV)/with-%: pyproject.toml scripts/setup
	scripts/setup $*
	@touch $@
