import bz2
import gzip
import io
import random
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from gpunep import GpunepError, load_result
from gpunep.errors import BackendError
from gpunep.io import read_matrix
from gpunep.io.market import read_clean_market, read_market
from tests.reference import dense

A = np.array([[1.5, 0, -2e-3], [0, 0, 4], [7e100, 8, 0]])
TEXT = "%%MatrixMarket matrix coordinate real general\n% résumé\n3 3 5\n1 1 1.5\n1 3 -2E-3\n2 3 4\n3 1 7.E+100\n3 2 8\n"


def read(tmp_path, data, name="a matrix.MTX"):
    (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return dense(read_matrix(tmp_path / name))


@pytest.mark.parametrize("convert", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    "matrix, symmetry",
    [(A, "general"), (A[:2], "general"), (A + A.T, "symmetric"), (A - A.T, "skew-symmetric"), (1j * A + A.T, "general"),
     (1j * (A + A.T), "symmetric"), (1j * (A - A.T) + np.eye(3), "hermitian"), (np.arange(9).reshape(3, 3), "general")],
)  # fmt: skip
def test_matrix_market_as_scipy_writes_it(tmp_path, convert, matrix, symmetry):
    scipy.io.mmwrite(tmp_path / "a.mtx", convert(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(dense(read_matrix(tmp_path / "a.mtx")), matrix)


def test_a_pattern(tmp_path):
    assert read(tmp_path, "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n1 2").tolist() == [
        [0, 1],
        [1, 0],
    ]


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(
            TEXT.replace(*change)
            for change in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                ("\n", " \n\n"),
                (" ", "\t"),
                ("E", "D"),
                ("E+", "+"),
                ("-2", "−2"),
            ]
        ),
        TEXT.upper(),
        "\n" + TEXT.strip(),
        TEXT + "% end\n\x1a",
        gzip.compress(TEXT.encode("utf-16")),
        bz2.compress(TEXT.encode()),
    ],
    ids=lambda data: "",
)
def test_matrix_market_as_people_save_it(tmp_path, data):
    np.testing.assert_array_equal(read(tmp_path, data), A)


@pytest.mark.parametrize(
    "data, message",
    [
        (TEXT.replace("1.5", "1,5"), "line 4: the comma in '1,5' is ambiguous"),
        (TEXT.replace("1.5", "1.5x"), "line 4: '1.5x' is not a number"),
        (TEXT.replace("1.5", "nan"), "entry 1 is NaN"),
        (TEXT[:-6], "promises 5 entries, but it holds 4; it is truncated"),
        (TEXT[:-3], "line 8 has 2 numbers"),
        (TEXT + "2 2 1\n", "promises 5 entries, but it holds 6"),
        (TEXT.replace("1 1 1.5", "0 0 1.5"), "indices start at 1"),
        (TEXT.replace("3 3 5", "3 3 1000000000000"), "promises 1000000000000 entries"),
        (TEXT.replace("3 3 5", "1000000000000 1000000000000 5"), "claims a 1000000000000"),
        (TEXT.replace("general", "symmetric"), "holds both"),
        (TEXT.replace("general", "genral"), "did you mean 'general'"),
        (TEXT.replace("real", "complex"), "3 numbers where 4"),
        (TEXT[46:], "not a Matrix Market file"),
        (gzip.compress(TEXT.encode())[:-12], "truncated"),
        ("", "empty"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_bad_matrix_market(tmp_path, data, message):
    with pytest.raises(ValueError, match=f"a matrix.MTX: .*{message}"):
        read(tmp_path, data)


def test_matlab_numpy_and_scipy_files(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"K": sp.csc_array(1j * A), "M": A, "note": "text"})
    scipy.io.savemat(tmp_path / "old.MAT", {"K": A}, format="4", appendmat=False)
    np.save(tmp_path / "a.npy", A)
    np.savez(tmp_path / "named.npz", K=A, M=2 * A)
    sp.save_npz(tmp_path / "sparse.npz", sp.coo_matrix(A))
    np.save(tmp_path / "pickled.npy", np.array([[None]]))
    for name, factor in {
        "two.mat:K": 1j,
        "two.mat:M": 1,
        "old.MAT": 1,
        "a.npy": 1,
        "named.npz:M": 2,
        "sparse.npz": 1,
    }.items():
        np.testing.assert_array_equal(dense(read_matrix(f"{tmp_path}/{name}")), factor * A)
    refusals = {
        "two.mat": "several variables",
        "two.mat:k": "did you mean 'K'",
        "two.mat:note": "not a matrix of numbers",
        "a.npy:K": "no name",
        "pickled.npy": "never loaded",
        "absent.mtx": "No such file",
        "": "directory",
    }
    for name, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            read_matrix(f"{tmp_path}/{name}")
    for name in ("old.MAT", "a.npy", "sparse.npz"):
        with pytest.raises(ValueError, match="truncated"):
            read(tmp_path, (tmp_path / name).read_bytes()[:-20], f"cut {name}")


def test_matlab_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    columns = sp.csc_array(A)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["D"] = A.T
        group = file.create_group("S")
        group.attrs["MATLAB_sparse"] = np.uint64(3)
        group["data"] = np.rec.fromarrays([columns.data, -columns.data], names="real,imag")
        group["ir"], group["jc"] = columns.indices.astype(np.uint64), columns.indptr.astype(np.uint64)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mat", "D"), A)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mat", "S").toarray(), (1 - 1j) * A)


def petsc_bytes(matrix, width):
    rows = sp.csr_array(matrix)
    integers = np.r_[1211216, rows.shape, rows.nnz, np.diff(rows.indptr), rows.indices].astype(f">i{width}")
    return integers.tobytes() + rows.data.astype(rows.dtype.newbyteorder(">")).tobytes()


@pytest.mark.parametrize("width", [4, 8])
@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_petsc_binary(tmp_path, width, factor):
    data = petsc_bytes(factor * A, width)
    np.testing.assert_array_equal(read(tmp_path, data, "a.petsc"), factor * A)
    for bad, message in ((data[:-3], "truncated"), (data + data, "several objects")):
        with pytest.raises(ValueError, match=message):
            read(tmp_path, bad, "a.petsc")


def test_petsc_fuzz(tmp_path):
    generator, refused = random.Random(0), 0
    for _ in range(3000):
        data = bytearray(petsc_bytes(generator.choice([A, 1j * A]), generator.choice([4, 8])))
        for _ in range(generator.randint(1, 3)):
            data[generator.randrange(len(data))] = generator.choice([0, 1, 127, 128, 255, generator.randrange(256)])
        (tmp_path / "a.petsc").write_bytes(data[: generator.choice([None, None, generator.randrange(len(data))])])
        try:
            assert read_matrix(tmp_path / "a.petsc").nnz <= 9
        except GpunepError as error:
            assert error.__cause__ is None  # found by the reader's own checks
            refused += 1
    assert 1000 < refused < 3000


@pytest.mark.parametrize("seed", range(6))
def test_the_fast_reader_never_differs_from_the_careful_one(seed):
    """Each file has up to two characters changed, added or dropped. The fast reader may decline any of them."""
    random, taken = np.random.default_rng(seed), 0
    field, form = ["real", "complex", "pattern"][seed % 3], "array" if seed in (3, 4) else "coordinate"
    values = {"real": ["-1.5e-3", "20", ".5"], "complex": ["1.25 -3E2", "0 1", "-.5e+1 2."], "pattern": [""] * 3}[field]
    places = ["1 1 ", "12 3 ", "3 12 "] if form == "coordinate" else [""] * 3
    head = f"%%MatrixMarket matrix {form} {field} general\n{'12 12 3' if places[0] else '3 1'}\n"
    for trial in range(300):
        body = "".join(f"{place}{value}".strip() + "\n" for place, value in zip(places, values, strict=True))
        for at in random.integers(len(body), size=trial % 3):
            body = body[:at] + random.choice(["", *" .,eD-+1\n\t%x"]) + body[at + random.integers(2) :]
        try:
            fast = read_clean_market(io.BytesIO((head + body).encode()))
        except GpunepError:
            continue
        assert fast is not None or trial % 3
        if fast is not None:
            taken += 1
            np.testing.assert_array_equal(dense(fast), dense(read_market(head + body)), err_msg=body)
    assert taken > 100


def test_members_of_matlab_cells_and_structs(tmp_path):
    K, cell = sp.csc_array(np.array([[1.0, 2], [0, 3]])), np.empty((1, 2), object)
    cell[0] = np.eye(2), K
    scipy.io.savemat(tmp_path / "model.mat", {"S": {"K": K, "parts": cell}, "coeffs": cell})
    for name in ("S.K", "coeffs{2}", "S.parts{1,2}", "S(1).K"):
        assert read_matrix(f"{tmp_path}/model.mat:{name}").toarray().tolist() == [[1, 2], [0, 3]]
    for name, message in (
        ("S", "struct of K, parts.*file:S.K"),
        ("coeffs", "a cell"),
        ("coeffs{0}", "from 1"),
        ("S.k", "'K'"),
    ):
        with pytest.raises(GpunepError, match=message):
            read_matrix(tmp_path / "model.mat", name)


def test_members_in_matlab_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "model.mat", "w", userblock_size=512) as store:
        first, second = (store.create_dataset(f"#refs#/{k}", data=k * np.eye(2, k=1)) for k in (1, 2))
        store.create_dataset("S/parts", data=[[first.ref], [second.ref]], dtype=h5py.ref_dtype)
    assert read_matrix(f"{tmp_path}/model.mat:S.parts{{2}}").tolist() == [[0, 0], [2, 0]]
    with pytest.raises(GpunepError, match="struct of parts"):
        read_matrix(tmp_path / "model.mat")


@pytest.mark.filterwarnings("error")
def test_a_petsc_file_in_complex_single_precision_is_warned_of(tmp_path):
    head = np.array([1211216, 2, 2, 4, 2, 2, 0, 1, 0, 1], ">i4").tobytes()
    (tmp_path / "single").write_bytes(head + np.array([2 + 0.5j, -1, -1, 2 + 0.25j], ">c8").tobytes())
    with pytest.warns(UserWarning, match="complex single precision"):
        read_matrix(tmp_path / "single")
    for values in ([2, -1, -1, 2], [0.1, np.pi, 1 / 3, 7e-9], np.float32([0.1, np.pi, 1 / 3, 7e-9])):
        (tmp_path / "double").write_bytes(head + np.array(values, ">f8").tobytes())
        assert read_matrix(tmp_path / "double").data.tolist() == list(values)


def test_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    np.save(tmp_path / "A.npy", np.eye(2))

    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr("numpy.lib.format.read_array", exhausted)
    for read, path in (
        (read_matrix, tmp_path / "A.npy"),
        (load_result, Path(__file__).parents[1] / "data/result-v1.npz"),
    ):
        with pytest.raises(BackendError, match="out of host memory while reading"):
            read(path)


def test_archives_of_one_file_are_read(tmp_path):
    scipy.io.savemat(tmp_path / "v4.mat", {"K": np.diag([1.0, 2])}, format="4")
    (tmp_path / "v4.mat.gz").write_bytes(gzip.compress((tmp_path / "v4.mat").read_bytes()))
    scipy.io.mmwrite(tmp_path / "K.mtx", np.diag([1.0, 2]))
    for name, members in (("market.zip", ["K.mtx"]), ("matlab.zip", ["v4.mat"]), ("both.zip", ["K.mtx", "v4.mat"])):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for member in members:
                archive.write(tmp_path / member, f"model/{member}")
    for name in ("v4.mat.gz", "market.zip", "matlab.zip"):
        np.testing.assert_array_equal(read_matrix(tmp_path / name), np.diag([1.0, 2]))
    with pytest.raises(ValueError, match="zip archive of model/K.mtx, model/v4.mat; unpack it"):
        read_matrix(tmp_path / "both.zip")


def test_octaves_own_format_gets_a_hint(tmp_path):
    (tmp_path / "K.mat").write_text("# Created by Octave 7.3.0\n# name: K\n# type: scalar\n2\n")
    with pytest.raises(ValueError, match="Octave.*save -v7"):
        read_matrix(tmp_path / "K.mat")


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian"])
def test_each_rank_reads_only_its_rows_of_a_matrix_market_file(tmp_path, monkeypatch, symmetry):
    from gpunep.io import market

    monkeypatch.setattr(market, "_PIECE", 200)
    A = sp.random_array((31, 31), density=0.2, random_state=np.random.default_rng(1))
    A = sp.csr_array({"general": A, "symmetric": A + A.T, "hermitian": (1 + 2j) * A + (1 - 2j) * A.T}[symmetry])
    scipy.io.mmwrite(path := tmp_path / "A.mtx", A, symmetry=symmetry, precision=17)
    blocks = [market.read_clean_rows(io.BytesIO(path.read_bytes()), rank, 3)[0] for rank in range(3)]
    np.testing.assert_allclose(sp.vstack(blocks).toarray(), A.toarray(), rtol=1e-15)
    truncated = path.read_bytes().rstrip().rpartition(b"\n")[0]
    assert market.read_clean_rows(io.BytesIO(truncated), 0, 3) is None
