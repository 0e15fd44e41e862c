"""The shape of the source, as docs/architecture.md describes it."""

import re
from pathlib import Path

import gpunep

ROOT = Path(gpunep.__file__).parent
SOLVER = ("approximation", "job", "krylov", "certify", "bounds", "search", "newton", "methods")


def test_solver_code_does_not_name_the_communicator():
    files = [path for folder in SOLVER for path in (ROOT / folder).glob("*.py")]
    assert len(files) > 40 and not [path for path in files if re.search(r"\b(comm|Communicator)\b", path.read_text())]


def test_no_folder_has_more_than_twelve_modules():
    assert max(len(list(path.parent.glob("*.py"))) for path in ROOT.rglob("__init__.py")) <= 12
