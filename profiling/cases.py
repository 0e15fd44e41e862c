"""The benchmark's cases, and their matrices as files that both solvers read."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpunep import Interval, Polygon, gallery
from gpunep.gallery import formulas, nlevp, scattering

DELAY = {"region": Interval(-100, 50), "tol": 1e-8, "nev": 10, "target": 1.0}
# name: (family, size arguments, settings, absolute agreement that rounding and tol allow)
CASES: dict[str, tuple[str, tuple[int, ...], dict[str, Any], float]] = {
    "delay 100K": ("delay", (100_000, 1), gallery.settings("delay"), 1e-4),
    "loaded_string 200K": ("loaded_string", (200_000,), gallery.settings("loaded_string"), 1e-3),
    "gun": ("gun", (), gallery.settings("gun"), 2e-3),
    "delay 500²": ("delay", (500, 2), DELAY, 1e-6),
    "delay 40³": ("delay", (40, 3), DELAY, 1e-6),
    "delay 2²²": ("delay", (2**22, 1), DELAY | {"target": 0.0}, 1e-2),
    "gun, all 24": ("gun", (), gallery.settings("gun") | {"nev": 24}, 2e-3),
    "convection 250², all 37": (
        "delay",
        (250, 2),
        DELAY | {"region": Interval(-39, 19), "nev": 37, "target": -10.0},
        1e-6,
    ),
    "dimer": ("dimer", (170_000,), gallery.settings("dimer"), 1e-6),
}
# For these gpunep gets the region alone, and SLEPc the number of eigenvalues in it and a target.
WHOLE_REGIONS = ("gun, all 24", "convection 250², all 37")


def data_folder() -> Path:
    return Path(os.environ.get("GPUNEP_DATA") or Path(__file__).resolve().parents[2] / "shared" / "nlevp")


def terms_of(name: str) -> list[tuple[Any, Any]]:
    family, size, _, _ = CASES[name]
    if family == "gun":
        return nlevp.gun_terms(data_folder())
    if family == "delay":
        terms = formulas.delay_terms(size[0], size[1], 0.001, None)
    elif family == "loaded_string":
        terms = formulas.loaded_string_terms(size[0], 1.0, 1.0, None)
    else:
        terms = scattering.dimer_terms(size[0], None)
    terms = [(matrix.local_rows(), function) for matrix, function in terms]
    if name.startswith("convection"):  # 2 ∂/∂y by central differences
        n = size[0]
        difference = scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)) * (n + 1) / np.pi
        terms[0] = (terms[0][0] + scipy.sparse.kron(difference, scipy.sparse.eye_array(n))).tocsr(), terms[0][1]
    return terms


def write_case(name: str, folder: Path) -> None:
    family, _, settings, _ = CASES[name]
    terms, region = terms_of(name), settings["region"]
    for i, (matrix, _) in enumerate(terms):
        for part in ("data", "indices", "indptr"):
            np.save(folder / f"{i}.{part}.npy", getattr(matrix, part))
    if isinstance(region, Polygon):
        shape = {"polygon": [[v.real, v.imag] for v in region.vertices]}
    elif isinstance(region, Interval):
        shape = {"interval": [region.a, region.b]}
    else:
        shape = {"rectangle": [region.re_min, region.re_max, region.im_min, region.im_max]}
    target = complex(settings["target"])
    gold = list(zip(scattering.STRENGTHS, scattering.RESONANCES, scattering.DAMPINGS, strict=True))
    description = {
        "family": family, "functions": [repr(function) for _, function in terms], "region": shape,
        "nev": settings["nev"], "tol": settings["tol"], "target": [target.real, target.imag],
        "plasma": scattering.PLASMA, "oscillators": gold, "whole": name in WHOLE_REGIONS,
        "symmetric": not name.startswith("convection"),
    }  # fmt: skip
    (folder / "case.json").write_text(json.dumps(description))
