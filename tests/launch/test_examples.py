"""Every example, and every code block of the README and the manual."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.launch.conftest import ROOT, environment


def stable_points():
    """Of the stability chart, from the boundary of the lowest mode."""
    omega = np.sqrt(np.maximum(np.linspace(0.75, 5.25, 7) ** 2 - 1, 1e-9))[:, None]
    return np.count_nonzero(np.linspace(0.25, 1.75, 7) < (np.pi - np.arctan(omega)) / omega)


EXPECTED = {
    "band_diagram.py": r"from 0.2[67]\d to 0.4[34]\d",  # 0.27 and 0.44 in Joannopoulos et al., Photonic Crystals
    # Euler and Bernoulli's free beam in plane strain has 279 Hz, which shear lowers by one per cent.
    "finite_elements.py": r"(?s)27\d.\d Hz.*complete: True.*\[ *0 +0 +0 +27[56]\]",
    "boundary_integral.py": r"holds 26 eigenvalues(?s:.*)\n[2-5]\d calls of T",
    "jax_gradient.py": r"gives (\S+\d), and differences give \1",
    "first_solve.py": "0.79619",
    "gun.py": "wavenumber  233.56",
    "stability_chart.py": f"{stable_points()} of 49",
    "dimer_modes.py": "all 4 eigenvalues",
    "local_rows.py": "122.905",
    "matrix_free.py": "all 3 eigenvalues",
    "typed.py": "delay margin 1.5708",
    "resolvent.py": "0.0001 from an eigenvalue, the modes give the response to .e-0[56]",
}


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example(python, request, tmp_path, name):
    if name.startswith("dolfinx"):
        pytest.skip("tests/petsc runs it")
    if name.startswith("jax"):
        pytest.importorskip("jax")
    arguments = [request.getfixturevalue("nlevp") / "gun.mat"] if name == "gun.py" else []
    done = python(ROOT / "examples" / name, *arguments, ranks=3 if name == "local_rows.py" else 1)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert re.search(EXPECTED[name], done.stdout), done.stdout
    assert (tmp_path / name).with_suffix(".png").exists() == (".png" in (ROOT / "examples" / name).read_text())


def blocks(path):
    return re.findall(r"^```(\w*)\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [path for path in sorted((ROOT / "docs").glob("*.md")) if "```python" in path.read_text()],
    ids=lambda path: path.name,
)
def test_the_python_of_the_manual(python, page):
    done = python("-W", "error", "-c", "\n".join(code for language, code in blocks(page) if language == "python"))
    assert done.returncode == 0, done.stderr


@pytest.mark.large
def test_the_readme_in_a_fresh_environment(tmp_path):
    """Its commands run in a clone, and its Python outside it: after a plain install from a wheel, and from git."""
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    clone, fresh, work = tmp_path / "clone", tmp_path / "fresh", tmp_path / "work"
    work.mkdir()
    variables = environment(
        PATH=f"{fresh / 'bin'}:{environment()['PATH']}", VENV=sys.prefix, SETUP="", ONLY="test_the_tall_basis"
    )
    variables = {key: value for key, value in variables.items() if not key.startswith(("PYTHONPATH", "PYTEST", "MAKE"))}

    def shell(script, folder):
        done = subprocess.run(
            ["bash", "-ec", script], cwd=folder, env=variables, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    shell(f"git clone -q '{ROOT}' '{clone}' && '{sys.executable}' -m venv '{fresh}'", tmp_path)
    content = blocks(ROOT / "README.md")
    assert {language for language, _ in content} == {"sh", "python"}
    (work / "example.py").write_text("\n".join(code for language, code in content if language == "python"))
    for source in ("dist/*.whl", f"'git+file://{clone}'"):
        shell(
            f"pip wheel -q --no-deps -w dist . && pip install -q {source}"
            if "whl" in source
            else f"pip install -q {source}",
            clone,
        )
        assert "0.79619" in shell("python example.py", work)
        shell("pip uninstall -qy gpunep", work)
    shutil.copy(work / "example.py", clone)
    for language, code in content:
        if language == "sh":
            assert shell(code, clone)
