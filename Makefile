# Each target sets up what it needs in $(VENV).
VENV ?= .venv
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null \
	&& echo $$python && break; done)
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test test-fast slurm hydra-next lint benchmark

run: $(VENV)/.product
	$(BIN)/hgqga $(ARGS)

# The tests fill every core, so a library's own threads would only spin. -r gives reasons to skip.
test: $(VENV)/.tools
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -rfEs --numprocesses auto --maxprocesses 4 \
		--dist worksteal $(ARGS)

# The engine, the algorithms, the IR and the problems.
FAST := $(addprefix tests/,engine algorithms ir problems) $(addprefix hgqga/,engine algorithms ir problems)
test-fast:
	$(MAKE) test ARGS="$(FAST) $(ARGS)"

# As root, with Debian's slurm-wlm and munge. It starts a Slurm of its own, and stops it.
slurm: $(VENV)/.tools
	.ci/with-slurm $(BIN)/python -m pytest tests/slurm/mishaps.py $(ARGS)

# Hydra 1.4 is not released yet, so it goes beside the tested versions and not in their place.
HYDRA_NEXT := hydra-core==1.4.0rc3 hydra-joblib-launcher==1.4.0rc3 hydra-submitit-launcher==1.4.0rc3 \
	omegaconf==2.4.1rc2 joblib==1.5.3
ON_HYDRA := $(addprefix tests/cli/test_,sweep.py resume.py input_slips.py own_problem.py)
hydra-next: $(VENV)/.tools
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(VENV)/hydra-next $(HYDRA_NEXT)
	PYTHONPATH=$(abspath $(VENV))/hydra-next $(MAKE) test ARGS="$(or $(ARGS),$(ON_HYDRA))"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The authors' package needs Python 3.12 and a Qiskit of its own.
AUTHORS_PYTHON ?= python3.12
benchmark: $(VENV)/.product .venv-authors/.ready
	$(BIN)/python benchmarks/speed.py --authors-python .venv-authors/bin/python $(ARGS)

$(VENV)/.product: pyproject.toml constraints.txt
	@test -n "$(PYTHON)" || { echo "hgqga needs Python 3.11 to 3.13: pass PYTHON=..."; exit 1; }
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable ".[all]"
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --group dev --group benchmarks
	touch $@

.venv-authors/.ready:
	$(AUTHORS_PYTHON) -m venv .venv-authors
	.venv-authors/bin/python -m pip install --quiet hqga==0.4.0 qiskit-aer "ibm-platform-services>=0.66"
	touch $@
