"""These tests need a real petsc4py: `make test-petsc`. They run on any number of ranks."""

from importlib import import_module
from importlib.util import find_spec

if find_spec("petsc4py"):
    import_module("mpi4py.MPI")  # a wheel of PETSc expects its MPI library to be loaded
else:
    collect_ignore_glob = ["test_*.py"]
