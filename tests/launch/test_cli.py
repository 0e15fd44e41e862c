import dataclasses
import inspect
import json
import os
import pty
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import gpunep
import gpunep.cli
from gpunep.cli import main, settings
from gpunep.driver.arguments import METHODS
from tests import reference
from tests.launch.conftest import ROOT, environment

EXACT = reference.string(8)[1]
TEXT = (ROOT / "examples" / "string" / "problem.toml").read_text()


@pytest.fixture
def file(tmp_path):
    return shutil.copytree(ROOT / "examples" / "string", tmp_path / "my folder") / "problem.toml"


@pytest.fixture
def command(capsys):
    def run(*arguments):
        code = main(list(map(str, arguments)))
        return code, *capsys.readouterr()

    return run


def eigenvalues(output):
    return np.array([complex(*pair) for pair in json.loads(output)["eigenvalues"]])


@pytest.mark.parametrize(
    "flags, expected",
    [
        ([], EXACT[1:4]),
        (["--nev", "all", "--interval", "-1e1", "30"], EXACT[[1, 0, 2]]),
        (["--nev", "1", "--target", "-3+2i", "--disk", "0", "0", "9"], EXACT[:1]),
        (
            ["--rectangle", "2", "30", "-1", "1", "--method", "RII", "--lag", "1", "--no-hermitian"],
            EXACT[1:3],
        ),
        (["--polygon", "2-i", "9-i", "5+i", "--method", "contour", "--nodes", "8"], EXACT[1:2]),
        (["--ring", "0", "2", "30", "-pi/2", "pi/2", "--full-basis", "--shifts", "5", "20"], EXACT[1:3]),
        (
            [
                "--ellipse",
                "15",
                "12",
                "1",
                "--linear-solver",
                "gmres",
                "--preconditioner",
                "jacobi",
                "--monitor",
            ],
            EXACT[1:3],
        ),
        (["--which", "largest_real", "--nev", "2", "--two-sided", "--verify"], EXACT[:-3:-1]),
    ],
)
def test_flags_override_the_file(command, file, flags, expected):
    code, output, _ = command("solve", file, "--json", *flags)
    assert code == 0
    np.testing.assert_allclose(eigenvalues(output), expected, rtol=1e-9)


def test_every_setting_is_a_flag():
    assert set(inspect.signature(gpunep.solve).parameters) - set(settings.SOLVE) == {
        "problem",
        "region",
        "stop",
    }
    assert {field.name for method in METHODS.values() for field in dataclasses.fields(method)} == {
        *settings.METHOD,
        "groups",
    }


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le")),
        TEXT.replace("\n", "\r\n").encode(),
        (TEXT.replace("λ", "lambda") + "# résumé").encode("cp1252"),
        TEXT.replace('"1"', "1").replace("-λ", "−z^1").replace("= 10", '= "10+0i"').replace("= 3", "= 3.0").encode(),
        TEXT.replace('"A.mtx"', r"'..\my folder\A.mtx'").encode(),
    ],
    ids=lambda data: "",
)
def test_problem_files_as_people_save_them(command, file, data):
    file.write_bytes(data)
    np.testing.assert_allclose(eigenvalues(command("solve", file, "--json")[1]), EXACT[1:4], rtol=1e-9)


def test_the_identity(command, file):
    file.write_text(
        '[[term]]\nmatrix="C.mtx"\nfunction=3\n[[term]]\nmatrix="identity"\nfunction="-z"\n[solve]\ntarget=2'
    )
    np.testing.assert_allclose(eigenvalues(command("solve", file, "--json")[1]), [3])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("target", "traget", "unknown key 'traget' in [solve]; did you mean 'target'?"),
        ("[region]", "[regoin]", "did you mean 'region'?"),
        ("function = \"1\"", "fucntion = \"1\"", "in term 1; did you mean 'function'?"),
        ("function = \"1\"", "", "term 1: the key 'function' is missing"),
        ("[solve]", "", "'nev' in [region]; it belongs in [solve]"),
        ("-λ", "9**9**9**9", "term 2: cannot read the expression"),
        ("B.mtx", "D.mtx", "term 2: cannot read"),
        ("B.mtx", "small.mtx", "term 2: the shape (1, 1) of small.mtx differs"),
        ("B.mtx", "nan.mtx", "nan.mtx: entry 1 is NaN or Inf"),
        ("B.mtx", "huge.mtx", "promises 1000000000000 entries"),
        ('A.mtx"\nfunction = "1"\n\n[[term]]\nmatrix = "B', 'C.mtx"\nfunction = "1"\n\n[[term]]\nmatrix = "C',
         "singular everywhere"),
        ("[4, 800]", "[800, 4]", "degenerate"),
        ("[4, 800]", "[4]", "interval takes A B"),
        ("interval = [4, 800]", "polygon = [[0, 0], [1, 1], [1, 0], [0, 1]]", "crosses itself"),
        ("nev = 3", "nev = 2.5", "nev must be an integer"),
        ("tol = 1e-10", "tol = nan", "tol must be finite"),
        ("tol = 1e-10", "lag = 2", "lag is an option of rii, narnoldi, but the method is nleigs"),
        ("tol = 1e-10", 'verify = "true"', "verify must be true or false, without quotes"),
        ('"1"', "“1”", "use straight quotes"),
    ],
)  # fmt: skip
def test_bad_problem_files(command, file, old, new, message):
    for name, body in {
        "small": "1 1 1\n1 1 1",
        "nan": "8 8 1\n1 1 nan",
        "huge": "8 8 1000000000000\n1 1 1",
    }.items():
        (file.parent / f"{name}.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{body}\n")
    file.write_text(TEXT.replace(old, new))
    code, output, error = command("solve", file)
    assert (code, output) == (2, "") and message in error and error.count("\n") == 1


@pytest.mark.parametrize(
    "flags, message",
    [
        ([], "either a problem file or --gallery"),
        (["absent.toml"], "cannot read absent.toml"),
        (["--gallery", "dealy"], "did you mean 'delay'?"),
        (["--gallery", "delay", "--traget", "1"], "did you mean '--target'?"),
        (["--gallery", "delay", "--region", "0", "3"], "name the shape: --interval"),
        (["--gallery", "dimer", "--dim", "2"], "--dim does not apply"),
        (["--gallery", "delay", "--tol"], "expected one argument"),
        (["--gallery", "delay", "--output", "no/folder/a.npz"], "cannot write no/folder/a.npz"),
        (["--gallery", "delay", "--output", "."], "not a regular file"),
        (["--gallery", "delay", "--plot", "a.xyz"], "unknown picture format"),
    ],
)
def test_bad_flags_are_refused_before_the_solve(command, monkeypatch, flags, message):
    monkeypatch.setattr("gpunep.cli.solve.solve", None)
    code, _, error = command("solve", *flags)
    assert code == 2 and message in error


def test_not_converging_has_its_own_exit_code_and_still_saves(command, tmp_path):
    flags = [
        "--ncv",
        "14",
        "--max-iterations",
        "1",
        "--output",
        tmp_path / "a.npz",
        "--plot",
        tmp_path / "a.PNG",
    ]
    code, output, _ = command("solve", "--gallery", "loaded_string", *flags)
    assert code == 3 and "NOT CONVERGED" in output
    assert len(gpunep.load_result(tmp_path / "a.npz")) > 0 and (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")


def test_a_plot_shows_what_it_should():
    problem, region = gpunep.gallery.loaded_string(20), gpunep.Ring(0, 2, 30, (-1, 1))
    direct = gpunep.solve(problem, region=region).plot().axes[0]
    assert {"eigenvalues", "poles"} < {line.get_label() for line in direct.lines}
    result = gpunep.solve(problem, region=region, method="nleigs")
    figure = result.plot()
    lines = {line.get_label(): line.get_xdata() for line in figure.axes[0].lines}
    np.testing.assert_allclose(lines["eigenvalues"], result.eigenvalues.real)
    assert (
        lines["poles"] == pytest.approx([1]) and {"nodes", "target"} < set(lines) and len(figure.axes[0].patches) == 1
    )
    assert len(figure.axes[1].lines[0].get_xdata()) > 1


@pytest.mark.parametrize("ranks", [1, 3])
def test_gun_from_a_file(python, nlevp, tmp_path, ranks):
    terms = {"K": "1", "M": "-z", "W1": "1j*sqrt(z)", "W2": "1j*sqrt(z - 108.8774**2)"}
    text = "".join(
        f'[[term]]\nmatrix = "{os.path.relpath(nlevp, tmp_path)}/gun.mat:{name}"\nfunction = "{f}"\n'
        for name, f in terms.items()
    )
    text += "[region]\npolygon = [[12500, -1], [120500, -1], [120500, 30000], [70000, 30000]]\n"
    (tmp_path / "gun.toml").write_text(text + '[solve]\nnev = 3\ntarget = "65000+500i"\n')
    done = python("-m", "gpunep", "solve", "gun.toml", "--json", "--output", "gun.npz", ranks=ranks)
    assert done.returncode == 0, done.stderr
    reference.assert_same(
        eigenvalues(done.stdout),
        reference.nearest(reference.nlevp_case(nlevp, "gun")[2], 65000 + 500j, 3),
        atol=2e-3,
    )
    saved = gpunep.load_result(tmp_path / "gun.npz", backend="cpu")  # on another number of ranks
    T = gpunep.gallery.gun(nlevp, backend="cpu").at(saved.eigenvalues[0]).local_rows()
    assert np.linalg.norm(T @ saved.eigenvectors[:, 0]) < 1e-8 * abs(T).max()


def test_under_mpi_only_rank_0_speaks(python):
    done = python("-m", "gpunep", "solve", "--gallery", "dealy", ranks=2)
    assert done.returncode == 2 and done.stderr.count("gpunep: error") == 1 and "Traceback" not in done.stderr
    done = python("-m", "gpunep", "doctor", ranks=2)
    assert done.returncode == 0 and done.stdout.count("all checks passed") == 1 and "rank 1:" in done.stdout


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(command):
    _, _, log = command("solve", "--gallery", "delay", "--progress")
    assert log.startswith("gpunep: ") and "converged" in log and "\r" not in log
    assert command("solve", "--gallery", "delay")[2] == ""
    reader, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-m", "gpunep", "solve", "--gallery", "delay", "--progress"],
        stderr=terminal,
        cwd=ROOT,
        check=True,
    )
    bar = os.read(reader, 10_000)
    assert bar.startswith(b"\r[") and b"/5 converged" in bar and b"\n" not in bar


def test_ctrl_c_ends_cleanly(tmp_path):
    command = [
        sys.executable,
        "-m",
        "gpunep",
        "solve",
        "--gallery",
        "delay",
        "--size",
        "1000000",
        "--progress",
        "--output",
        tmp_path / "a.npz",
    ]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, cwd=ROOT, env=environment(), preexec_fn=restore
    ) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130 and process.stderr.read() == "gpunep: interrupted\n"
    assert {path.name for path in tmp_path.iterdir()} <= {"a.npz"}  # which holds the pairs that had converged, if any


@pytest.mark.parametrize(
    "flags, count",
    [
        (["--half-plane"], 4),
        (["--half-plane", "-1e1"], 5),
        (["--interval", "1", "inf"], 3),
        (["--rectangle", "10", "∞", "-inf", "Infinity", "--groups", "2"], 2),
    ],
)
def test_unbounded_regions(capsys, flags, count):
    assert gpunep.cli.main(["solve", "--gallery", "delay", "--size", "300", "--nev", "all", "--json", *flags]) == 0
    reference.assert_same(eigenvalues(capsys.readouterr().out), reference.DELAY[:count], atol=1e-2)


def test_a_plot_shows_multiplicity_and_keeps_to_the_region():
    terms = [(np.diag([1.0, 1, 2]), 1), (np.eye(3), -gpunep.sqrt(gpunep.z)), (np.diag([0, 0, 1e-3]), "1/(z - 5.5)")]
    result = gpunep.solve(gpunep.SplitProblem(terms), region=gpunep.Rectangle(0.5, 5, -1, 1))
    spectrum, history = result.plot().axes[:2]
    lines = {line.get_label(): line.get_xdata() for line in spectrum.lines}
    assert [text.get_text() for text in spectrum.texts] == ["×2"]
    assert lines["poles"].tolist() == [5.5] and lines["poles of the interpolant"].max() <= 0
    assert 0 < spectrum.get_xlim()[0] < 0.5 and 5 < spectrum.get_xlim()[1] < 5.5
    assert not (history.lines[0].get_ydata() < 1e-16).any()
    unbounded = gpunep.solve(gpunep.gallery.delay(30), region=gpunep.HalfPlane()).plot().axes[0]
    assert len(unbounded.patches) == 1 and unbounded.get_xlim() == pytest.approx((0, 16), abs=2)


@pytest.fixture
def response_file(file):
    np.save(file.with_name("b.npy"), np.eye(8)[:, :2])
    np.save(file.with_name("c.npy"), np.ones((8, 1)))
    file.write_text(TEXT + '\n[response]\nb = "b.npy"\nc = "c.npy"\npoints = ["2i", "200i", 5]\nlog = true\n')
    return file


def read_response(path):
    if path.suffix == ".csv":
        table = np.genfromtxt(path, delimiter=",", names=True)
        values = [table[f"real_{j}"] + 1j * table[f"imag_{j}"] for j in (1, 2)]
        return table["z_real"] + 1j * table["z_imag"], np.transpose(values)
    content = scipy.io.loadmat(path) if path.suffix == ".mat" else pytest.importorskip("h5py").File(path)
    assert np.ravel(content["format_version"])[0] == 1 and np.ravel(content["converged"])[0]
    return np.ravel(content["points"]), np.array(content["values"])


@pytest.mark.parametrize("ending", [".csv", ".mat", ".h5"])
def test_a_response_is_written_as_its_fixture_is(command, response_file, tmp_path, ending):
    code, output, _ = command(
        "response", response_file, "--output", tmp_path / f"out{ending}", "--plot", tmp_path / "a.png"
    )
    assert code == 0 and "within tol" in output and (tmp_path / "a.png").exists()
    expected = 1j * np.geomspace(2, 200, 5)
    inverses = np.array([np.linalg.inv(reference.evaluate(reference.string(8)[0], s)[0]) for s in expected])
    for path in (tmp_path / f"out{ending}", ROOT / "tests" / "data" / f"response-v1{ending}"):
        points, values = read_response(path)
        np.testing.assert_allclose(points, expected, rtol=1e-14)
        np.testing.assert_allclose(values, inverses[:, :, :2].sum(axis=1), rtol=1e-9)


def test_a_response_on_a_pole_is_printed_and_marked(command, response_file):
    code, output, errors = command("response", response_file, "--points", 0, 2, 3, "--no-log")
    assert code == 3 and "T is not finite" in errors
    assert [line.split(",")[3] for line in output.splitlines()] == ["unconverged", "False", "True", "False"]


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--points", -1, 1, 5], "one ray"),
        (["--points", 1, 2], "FIRST LAST COUNT"),
        (["--output", "out.npz"], "use the ending"),
        (["--b", "missing.mtx"], "missing.mtx"),
    ],
)
def test_bad_flags_of_a_response(command, response_file, flags, message):
    code, _, errors = command("response", response_file, *flags)
    assert code == 2 and message in errors
