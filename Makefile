# Every target sets up what it needs in $(VENV), without root.
PYTHON ?= python3
VENV ?= .venv
# ONLY=expression runs just the tests that match, as pytest -k does. SETUP= skips the installation.
ONLY ?=
SETUP ?= yes

BIN = $(abspath $(VENV))/bin
PYTEST = $(BIN)/python -m pytest -q -p no:cacheprovider --color=no $(if $(ONLY),-k "$(ONLY)")
MPIEXEC ?= $(BIN)/mpiexec
# The first failure on any rank aborts the run. The time limit is for a hang.
LIMIT ?= 400
on_ranks = timeout $(LIMIT) $(MPIEXEC) --oversubscribe -n $(1) $(PYTEST) -x
SIM = GPUNEP_TEST_DEVICE=sim
needs = $(if $(SETUP),$(VENV)/.has-$(1))

EXTRAS_demo = .
EXTRAS_test = ".[test,mpi,pardiso,amg,plot,hdf5]"
EXTRAS_lint = ".[lint]"
EXTRAS_cuda = ".[cuda13]"
EXTRAS_all = ".[test,mpi,pardiso,amg,plot,hdf5,lint,cuda13]"
EXTRAS_mumps = ".[test,mumps]"

export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo setup test test-device-sim test-mumps test-extras test-everything lint
.PRECIOUS: $(VENV)/.has-%

demo: $(call needs,demo)
	$(BIN)/python -m gpunep solve --gallery delay --size 100000

setup: $(VENV)/.has-all
	touch $(addprefix $(VENV)/.has-,demo test lint cuda)

test: $(call needs,test)
	$(PYTEST) -n 2 --dist worksteal
	$(call on_ranks,2) tests/solver -m "transport or headline"
	$(call on_ranks,3) tests/solver -m "core or headline"

test-device-sim: $(call needs,test) $(call needs,cuda)
	$(SIM) $(PYTEST) -n 2 --dist worksteal tests/device tests/solver -m "not large"
	$(SIM) $(call on_ranks,2) tests/device tests/solver -m core
	$(SIM) $(call on_ranks,3) tests/device tests/solver -m transport
	$(SIM) GPUNEP_TRANSPORT=cuda-aware-mpi $(call on_ranks,2) tests/device tests/solver -m transport
	$(SIM) GPUNEP_SIM_DEVICES=2 $(call on_ranks,3) tests/device tests/solver -m transport

# PyMUMPS links the system's MPI, so it lives apart from the Open MPI wheel:
#   make test-mumps VENV=.venv-mumps MPIEXEC=mpiexec
test-mumps: $(call needs,mumps)
	$(BIN)/python -c "import mumps; mumps.ZMumpsContext"
	$(call on_ranks,3) tests/solver/test_linear_solvers.py -k "mumps or structure"

# Each CUDA extra in a clean environment. It downloads several gigabytes.
test-extras:
	set -e; for extra in cuda12 cuda13; do \
	    folder=$$(mktemp -d); $(PYTHON) -m venv $$folder; $$folder/bin/pip install -q -U pip; \
	    $$folder/bin/pip install -q ".[$$extra]"; \
	    (cd $$folder && bin/python -c "import gpunep.backends.cuda as c, gpunep.linear.direct.cuda.cudss_handle, cupy.cuda.nccl as n; \
	        print('$$extra: cuDSS', c.cudss.get_property(0), c.cudss.get_property(1), 'NCCL', n.get_version())"); \
	    rm -rf $$folder; \
	done

# All solver tests in every combination, where the targets above take a selection. About an hour.
test-everything: LIMIT = 3600
test-everything: $(call needs,test) $(call needs,cuda)
	$(call on_ranks,2) tests/solver
	$(call on_ranks,3) tests/solver
	$(SIM) $(call on_ranks,2) tests/device tests/solver -m "not large"
	$(SIM) $(call on_ranks,3) tests/device tests/solver -m "not large"
	$(SIM) GPUNEP_TRANSPORT=cuda-aware-mpi $(call on_ranks,2) tests/device tests/solver -m "not large"
	$(SIM) GPUNEP_SIM_DEVICES=2 $(call on_ranks,3) tests/device tests/solver -m "not large"

lint: $(call needs,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Debian's Python lacks ensurepip unless python3-venv is installed; an existing pip can stand in for it.
$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV) || ($(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install -q pip)

$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	$(BIN)/python -m pip install -q -e $(EXTRAS_$*)
	touch $@
