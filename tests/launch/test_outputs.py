"""`--output` writes the format that the name says."""

import h5py
import numpy as np
import pytest
import scipy.io

from tests import reference
from tests.launch.conftest import ROOT

EXACT = reference.string(8)[1][1:4]


def from_csv(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    return table["real"] + 1j * table["imag"], None


def from_mat(path):
    content = scipy.io.loadmat(path)
    return content["eigenvalues"].ravel(), content["eigenvectors"]


def from_hdf5(path):
    with h5py.File(path) as content:
        return content["eigenvalues"][:], content["eigenvectors"][:]


@pytest.mark.parametrize(
    "name, read, ranks",
    [("r.csv", from_csv, 1), ("R.MAT", from_mat, 1), ("r.mat", from_mat, 2), ("r.h5", from_hdf5, 2)],
)
def test_other_programs_read_the_output(python, tmp_path, name, read, ranks):
    done = python("-m", "gpunep", "solve", ROOT / "examples/string/problem.toml", "--output", name, ranks=ranks)
    assert done.returncode == 0 and [path.name for path in tmp_path.iterdir()] == [name], done.stderr
    values, vectors = read(tmp_path / name)
    reference.assert_same(values, EXACT, rtol=1e-8)
    assert vectors is None or reference.backward_errors(reference.string(8)[0], values, vectors).max() < 1e-8
