# Every target sets up what it needs in $(VENV), without root.
PYTHON ?= python3
VENV ?= .venv
# ONLY=expression runs just the tests that match, as pytest -k does. SETUP= skips the installation.
ONLY ?=
SETUP ?= yes

BIN = $(abspath $(VENV))/bin
PYTEST = $(BIN)/python -m pytest -q -p no:cacheprovider --color=no $(if $(ONLY),-k "$(ONLY)")
MPIEXEC ?= $(BIN)/mpiexec
# The first failure on any rank aborts the run. The time limit is for a hang. ONLY may match none of these tests.
LIMIT ?= 400
on_ranks = timeout $(LIMIT) $(MPIEXEC) --oversubscribe -n $(1) $(PYTEST) -x $(2) $(if $(ONLY),|| [ $$? = 5 ])
SIM = GPUNEP_TEST_DEVICE=sim
needs = $(if $(SETUP),$(VENV)/.has-$(1))

EXTRAS_demo = .
EXTRAS_test = ".[test,mpi,pardiso,amg,plot,hdf5]"
EXTRAS_lint = ".[lint]"
EXTRAS_docs = ".[docs,mpi,pardiso]"
EXTRAS_cuda = ".[cuda13]"
EXTRAS_all = ".[test,mpi,pardiso,amg,plot,hdf5,lint,docs,cuda13]"
EXTRAS_mumps = ".[test,mumps]"
EXTRAS_petsc = . pytest dolfinx-solver-$(SCALARS)
EXTRAS_lowest = ".[test,amg,plot,hdf5]" -c .ci/lowest.txt
# Of the PETSc that `make test-petsc` installs: real or complex.
SCALARS ?= real

export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo setup quick test test-device-sim test-mpich test-mumps test-petsc test-lowest test-extras test-everything lint docs
.PRECIOUS: $(VENV)/.has-%

demo: $(call needs,demo)
	$(BIN)/python -m gpunep solve --gallery delay --size 100000

setup: $(VENV)/.has-all
	touch $(addprefix $(VENV)/.has-,demo test lint docs cuda)

quick: $(call needs,test) $(call needs,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(PYTEST) -n 2 --dist worksteal -m "not large and not exhaustive" tests/unit/test_decisions.py tests/unit/test_rules.py \
	    tests/unit/test_selection.py tests/solver/test_verdict.py tests/solver/test_shortcuts.py tests/generated/test_families.py

test: $(call needs,test)
	$(PYTEST) -n 2 --dist worksteal -m "not exhaustive"
	$(call on_ranks,2,tests/solver -m "core or headline")
	$(call on_ranks,3,tests/solver -m transport)

test-device-sim: $(call needs,test) $(call needs,cuda)
	$(SIM) $(PYTEST) -n 2 --dist worksteal tests/device tests/solver -m "not large and not exhaustive"
	$(SIM) $(call on_ranks,2,tests/device tests/solver -m transport)
	$(SIM) GPUNEP_TRANSPORT=cuda-aware-mpi $(call on_ranks,2,tests/device tests/solver -m transport)
	$(SIM) GPUNEP_SIM_DEVICES=2 $(call on_ranks,3,tests/device tests/solver -m transport)

# cuDSS's stand-in with a layer that is built for MPICH, and MKL's cluster solver, under the wheel `mpich`.
MPICH = $(abspath build/mpich)
on_mpich = MPI4PY_LIBMPI=$(MPICH)/lib/libmpi.so.12 MPICC=$(MPICH)/bin/mpicc timeout $(LIMIT) $(MPICH)/bin/mpiexec -n 2 $(PYTEST) -x
test-mpich: $(call needs,test) $(call needs,cuda)
	test -x $(MPICH)/bin/mpiexec || $(BIN)/python -m pip install -q --ignore-installed --prefix $(MPICH) mpich
	$(SIM) $(on_mpich) tests/device/test_cudss.py -k another_mpi
	$(on_mpich) tests/solver/test_shared_factors.py -k over_all_ranks

# PyMUMPS links the system's MPI, so it lives apart from the Open MPI wheel:
#   make test-mumps VENV=.venv-mumps MPIEXEC=mpiexec
test-mumps: $(call needs,mumps)
	$(BIN)/python -c "import mumps; mumps.ZMumpsContext"
	$(call on_ranks,3,tests/solver/test_linear_solvers.py -k "mumps or structure")

# The wheels of PETSc and DOLFINx bring MPICH, and exist for Python 3.12 only:
#   make test-petsc VENV=.venv-petsc PYTHON=python3.12
test-petsc: $(call needs,petsc)
	$(PYTEST) tests/petsc
	timeout $(LIMIT) $(MPIEXEC) -n 2 $(PYTEST) -x tests/petsc

# A selection with the oldest packages that pyproject.toml allows:
#   make test-lowest VENV=.venv-lowest
test-lowest: $(call needs,lowest)
	$(PYTEST) -n 2 tests/unit/test_io.py tests/solver/test_linear_solvers.py tests/solver/test_storage.py \
	    tests/solver/test_low_rank.py tests/solver/test_sweep.py tests/solver/test_unbounded.py -m "not large"

# Each CUDA extra in a clean environment. It downloads several gigabytes.
test-extras:
	set -e; for extra in cuda12 cuda13; do \
	    folder=$$(mktemp -d); $(PYTHON) -m venv $$folder; $$folder/bin/pip install -q -U pip; \
	    $$folder/bin/pip install -q ".[$$extra]"; \
	    (cd $$folder && bin/python -c "import gpunep.backends.cuda as c, gpunep.linear.direct.cuda.cudss_handle, cupy.cuda.nccl as n; \
	        print('$$extra: cuDSS', c.cudss.get_property(0), c.cudss.get_property(1), 'NCCL', n.get_version())"); \
	    rm -rf $$folder; \
	done

# All solver tests in every combination, where the targets above take a selection. It takes two hours on two cores,
# so the stages that those targets cover least come first.
test-everything: LIMIT = 3600
test-everything: $(call needs,test) $(call needs,cuda)
	$(SIM) $(call on_ranks,2,tests/device tests/solver -m "not large")
	$(SIM) GPUNEP_SIM_DEVICES=2 $(call on_ranks,3,tests/device tests/solver -m "not large")
	$(SIM) $(call on_ranks,3,tests/device tests/solver -m "not large")
	$(SIM) GPUNEP_TRANSPORT=cuda-aware-mpi $(call on_ranks,2,tests/device tests/solver -m "not large")
	$(call on_ranks,3,tests/solver)
	$(call on_ranks,2,tests/solver)
	$(PYTEST) -n 2 --dist worksteal -m exhaustive

lint: $(call needs,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --strict --follow-imports=silent examples/typed.py
	$(BIN)/lint-imports

# Runs the tutorials, and builds the site in build/docs/html. Any warning is an error.
docs: $(call needs,docs)
	$(BIN)/python docs/build.py

# Debian's Python lacks ensurepip unless python3-venv is installed; an existing pip can stand in for it.
$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV) || ($(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install -q pip)

$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	$(BIN)/python -m pip install -q -e $(EXTRAS_$*)
	touch $@
