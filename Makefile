# Each target installs what it needs; scripts/setup says how.
export VENV ?= .venv
MPIRUN ?= mpirun
RUN = . $(abspath $(VENV))/env.sh &&

.PHONY: demo test test-slow lint bench test-install test-debian test-image

demo: $(VENV)/with-test
	$(RUN) $(MPIRUN) -n 2 dolfinx-riccati heat --output results

test: $(VENV)/with-test
	$(RUN) scripts/test "not slow" core

test-slow: $(VENV)/with-test
	$(RUN) scripts/test slow "not core"

lint: $(VENV)/with-lint
	$(RUN) ruff check . && ruff format --check . && mypy

bench: $(VENV)/with-bench
	$(RUN) python -m benchmarks.run $(BENCH)

test-install: $(VENV)/with-test
	$(RUN) scripts/test-install

test-debian:
	scripts/test-debian test test-slow

test-image:
	scripts/test-image

$(VENV)/with-%: pyproject.toml scripts/setup
	scripts/setup $*
	@touch $@
