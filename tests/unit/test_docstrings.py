"""Every public name has a NumPy docstring whose example runs, and stands in the reference."""

import dataclasses
import doctest
import enum
import inspect
from pathlib import Path

import pytest
from numpydoc.validate import validate

import gpunep

# The summary follows the quotes; "See Also" and a second paragraph are optional; a summary may be a noun phrase.
WAIVED = {"GL01", "SA01", "ES01", "SS05"}
# A description may begin with a symbol or a quoted value.
WAIVED |= {"PR08", "RT04"}
# These are made by gpunep, and not by calling the class.
RETURNED = {"gpunep.Result", "gpunep.Sweep", "gpunep.Crossing", "gpunep.Status", "gpunep.DistributedMatrix"}
RETURNED |= {"gpunep.Response"}
PROTOCOLS = {"gpunep.linear.LinearSolver", "gpunep.linear.Factorization"}

NAMES = {
    f"{module.__name__}.{name}": value
    for module in (gpunep, gpunep.linear, gpunep.gallery, gpunep.io)
    for name in module.__all__
    if inspect.isclass(value := getattr(module, name)) or inspect.isfunction(value)
}


def members(owner):
    """What `help` lists of a class, but for its fields and what it has from `Exception`."""
    if issubclass(owner, enum.Enum):
        return []
    fields = {field.name for field in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else set()
    return [name for name in dir(owner) if name[0] != "_" and name not in fields and not hasattr(Exception, name)]


MEMBERS = {
    f"{path}.{name}": getattr(owner, name)
    for path, owner in NAMES.items()
    if inspect.isclass(owner)
    for name in members(owner)
}
EXAMPLES = {text: path for path, value in (NAMES | MEMBERS).items() if ">>>" in (text := inspect.getdoc(value) or "")}


@pytest.mark.parametrize("path", [*NAMES, *MEMBERS])
def test_numpydoc_accepts_it(path):
    if path.endswith(".analyse") and MEMBERS[path].__doc__ is None:  # which `help` takes from the protocol
        assert inspect.getdoc(MEMBERS[path]) == inspect.getdoc(gpunep.linear.LinearSolver.analyse)
        path = "gpunep.linear.LinearSolver.analyse"
    waived = set(WAIVED)
    if path in RETURNED | PROTOCOLS:
        waived |= {"PR01"}
    if isinstance(MEMBERS.get(path), property) or path.rpartition(".")[2] in ("run", "analyse"):
        waived |= {"EX01"}
    if path.rpartition(".")[0] in PROTOCOLS:  # whose own examples show these
        waived |= {"EX01"}
    assert [error for error in validate(path)["errors"] if error[0] not in waived] == []


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_its_example_runs(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUNEP_BACKEND", "cpu")
    example = doctest.DocTestParser().get_doctest(text, {}, EXAMPLES[text], None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_lists_every_name():
    lines = (Path(__file__).parents[2] / "docs" / "reference.rst").read_text().split()
    assert {path.removeprefix("gpunep.") for path in NAMES} <= set(lines)


def test_methods_and_solvers_show_only_their_protocol():
    for name in ("NLEIGS", "Interpol", "SLP", "RII", "NArnoldi", "Contour"):
        assert members(getattr(gpunep, name)) == ["run"]
    for name in set(gpunep.linear.__all__) - {"Factorization"}:
        assert members(getattr(gpunep.linear, name)) == ["analyse"]
