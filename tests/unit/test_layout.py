"""The shape of the source, as docs/architecture.md describes it."""

import re
from pathlib import Path

import gpunep

ROOT = Path(gpunep.__file__).parent
SOLVER = (
    "approximation",
    "core",
    "krylov",
    "projection",
    "accuracy",
    "completeness",
    "bounds",
    "search",
    "newton",
    "methods",
)


def test_solver_code_does_not_name_the_communicator():
    files = [path for folder in SOLVER for path in (ROOT / folder).glob("*.py")]
    assert len(files) > 40 and not [path for path in files if re.search(r"\b(comm|Communicator)\b", path.read_text())]
