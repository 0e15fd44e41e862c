"""docs/rules.md gives every constant of the two rules, with the value that it has in the code."""

import ast
import importlib
import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
# Points on a circle or a segment, the shapes of tiles, and the machine's precision.
NO_CHOICES = {"CIRCLE", "_CIRCLE", "_NODES", "_CORNERS", "_COLUMNS", "EPS"}


def stated():
    """For each module, its rows as (names, value)."""
    rows, module = {}, None
    for line in (ROOT / "docs" / "rules.md").read_text().split("\n## Constants")[1].splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if cells and cells[1].startswith("`"):
            module = cells[0].strip("`") or module
            rows.setdefault(module, []).append((re.findall(r"`(\w+)`", cells[1]), cells[2]))
    return rows


def constants_of(module):
    tree = ast.parse((ROOT / "gpunep" / f"{module}.py").read_text())
    targets = [target for node in tree.body if isinstance(node, ast.Assign) for target in node.targets]
    names = {node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)}
    return {name for name in names if name.isupper()} - NO_CHOICES


RULES = {
    f"{folder}/{path.stem}"
    for folder in ("accuracy", "completeness")
    for path in (ROOT / "gpunep" / folder).glob("*.py")
}


# The argument principle is the second opinion of `count_eigenvalues`, and no part of either rule.
@pytest.mark.parametrize("module", sorted((RULES | set(stated())) - {"completeness/winding"}))
def test_the_page_is_in_step_with_the_code(module):
    rows = stated().get(module, [])
    assert {name for names, _ in rows for name in names} == constants_of(module)
    loaded = importlib.import_module("gpunep." + module.replace("/", "."))
    for names, text in rows:
        if re.fullmatch(r"[-+\d.e, ]+", text):
            assert list(map(float, text.split(","))) == np.hstack([getattr(loaded, name) for name in names]).tolist()
