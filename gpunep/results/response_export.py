"""A response in the formats of other programs."""

from __future__ import annotations

import csv
import io
from typing import Any

import numpy as np
import scipy.io

from gpunep.errors import ArgumentError
from gpunep.results.export import LARGEST_IN_MAT, check_writer
from gpunep.results.response import Response
from gpunep.storage.files import as_path, replacing

FORMAT_VERSION = 1
_ENDINGS = (".csv", ".mat", ".h5", ".hdf5", ".hdf")


def check_response_path(path: Any) -> None:
    if as_path(path).suffix.lower() not in _ENDINGS:
        raise ArgumentError(f"cannot write a response to {path}; use the ending .csv, .mat or .h5")
    check_writer(path)


def as_csv(found: Response) -> str:
    """A row for each point. The entries of a value are numbered from one, by output and then by input."""
    values = found.values.reshape(len(found), -1)
    names = ["".join(f"_{i + 1}" for i in index) for index in np.ndindex(*found.values.shape[1:])]
    heading = ["z_real", "z_imag", "error_estimate", "unconverged"]
    heading += [part + name for name in names for part in ("real", "imag")]
    parts = np.ascontiguousarray(values, complex).view(float).tolist()
    leading = (found.points.real, found.points.imag, found.error_estimates, found.unconverged)
    rows = [[*first, *rest] for *first, rest in zip(*(column.tolist() for column in leading), parts, strict=True)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([heading, *rows])
    return text.getvalue()


def write_response(found: Response, path: Any) -> None:
    """As the ending says. The values have to be whole, and on the host."""
    names = ("points", "values", "error_estimates", "unconverged", "converged", "reason")
    content = {name: getattr(found, name) for name in names} | {"format_version": FORMAT_VERSION}
    ending = as_path(path).suffix.lower()
    if ending == ".mat" and found.values.nbytes > LARGEST_IN_MAT:
        write_response(found, instead := as_path(path).with_suffix(".mat.h5"))
        raise ArgumentError(f"the fields are too large for a MAT file, and are in {instead}")
    with replacing(path) as file:
        if ending == ".csv":
            file.write(as_csv(found).encode())
        elif ending == ".mat":
            scipy.io.savemat(file, content, oned_as="column")
        else:
            import h5py

            # Nobody else knows the temporary file, and locks fail on some file systems of clusters.
            with h5py.File(file.name, "w", locking=False) as store:
                store.update(content)
