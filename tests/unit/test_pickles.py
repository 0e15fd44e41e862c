"""What earlier releases have pickled still opens, and new pickles rest on public names."""

import io
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import gpunep
from gpunep import Disk, LowRank, SplitProblem, exp, solve, z

DATA = Path(__file__).parents[1] / "data"
ROD = [0.76116442, 0.80852742, 1.72651291]


def test_pickles_of_the_first_release():
    stored = pickle.loads((DATA / "pickles-3caf9e5.pkl").read_bytes())
    result = stored["result"]
    np.testing.assert_allclose(np.sort(result.eigenvalues.real), ROD, atol=1e-8)
    assert result.complete and result.left_eigenvectors.shape == result.eigenvectors.shape == (6, 3)
    np.testing.assert_allclose(stored["sweep"].branches, [ROD[:2], [0.76119724, 0.82827298]], atol=1e-8)
    again = solve(stored["problem"], region=Disk(1, 1.2), v0=result)
    np.testing.assert_allclose(np.sort(again.eigenvalues.real), ROD, atol=1e-8)
    assert abs(solve(stored["callback"], 1, target=1).eigenvalues[0]) < 1e-12
    assert [type(method).__name__ for method in stored["methods"]][0] == "NLEIGS"


FUNCTIONS = [
    z,
    exp(0 * z),
    (z + 1) ** 2 / (z - 5) + gpunep.sqrt(z + 9) * exp(-z),
    gpunep.phi(2, z) * gpunep.besselj(1, z) + (z + 3) ** 0.3,
    z * np.cos,
    (z * np.cos).derivative(),
    gpunep.rational([1, 2], [1, 0, 7]),
]


def things():
    """The eigenvalues of the problem near zero are 1 and 2.25."""
    u = np.array([0, 0.5, 0])

    def problem(p):
        return SplitProblem([(sp.diags_array([p, 2, 30]), 1), (np.eye(3), -z), (LowRank(u, u), 1)])

    return {
        "problem": problem(1.0),
        "callback": gpunep.CallbackProblem(1, partial(np.polyval, np.array([[[1.0]], [[-np.pi]]]))),
        "result": solve(problem(1.0), region=Disk(0, 3), two_sided=True),
        "sweep": gpunep.sweep(problem, [1.0, 1.1], nev=1),
        "functions": FUNCTIONS,
        "regions": [Disk(1, 2), gpunep.HalfPlane(), gpunep.Polygon([0, 1, 1j]), gpunep.Ring(0, 1, 2)],
        "options": [gpunep.NLEIGS(max_degree=9), gpunep.RII(), gpunep.linear.GMRES(gpunep.linear.AMG())],
    }


def check(stored):
    for result in (stored["result"], solve(stored["problem"], 2, v0=stored["result"])):
        np.testing.assert_allclose(result.eigenvalues, [1, 2.25], rtol=1e-9)
    assert stored["result"].complete and stored["result"].left_eigenvectors.shape == (3, 2)
    np.testing.assert_allclose(stored["sweep"].branches, [[1], [1.1]], rtol=1e-9)
    np.testing.assert_allclose(solve(stored["callback"], 1, target=3).eigenvalues, [np.pi], rtol=1e-9)
    np.testing.assert_allclose([f(0.3 + 1j) for f in stored["functions"]], [f(0.3 + 1j) for f in FUNCTIONS])
    assert stored["regions"][0] == Disk(1, 2) and stored["options"][0] == gpunep.NLEIGS(max_degree=9)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("gpunep"):
            assert name.split(".")[0] in {"gpunep": gpunep, "gpunep.linear": gpunep.linear}[module].__all__
        return super().find_class(module, name)


def test_pickles_name_nothing_private():
    check(PublicOnly(io.BytesIO(pickle.dumps(things()))).load())


def test_pickles_of_version_1():
    check(pickle.loads((DATA / "pickles-v1.pkl").read_bytes()))


def test_a_newer_pickle_is_refused():
    problem = things()["problem"]
    with pytest.raises(gpunep.GpunepError, match="version 2.*upgrade"):
        problem.__setstate__(problem.__getstate__() | {"pickle_version": 2})
