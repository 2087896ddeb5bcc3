"""The ways of estimating a field that the tables compare, and their stored scores."""

import hashlib
import json
import subprocess
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from cases import Case, Estimator
from measure import FMRIPREP, peer_command
from torch import Tensor

import mbfc
from mbfc import bundles
from mbfc.cohort.jobs import Recipe
from mbfc.correction.estimate import estimate_field
from mbfc.io.geometry import voxel_sizes
from mbfc.methods import METHODS, create_method

RAW, ITK = "no correction", "ITK's N4, 4 mm"
FIRST_PAIRFIT = "pairfit, first weights"
ANTS = {
    "ANTs, defaults": [],
    "ANTs, fMRIPrep": list(FMRIPREP),
}


@cache
def _server() -> Any:
    pipe = subprocess.PIPE
    return subprocess.Popen(peer_command("serve"), stdin=pipe, stdout=pipe, text=True, bufsize=1)


def _ants(row: str, image: Tensor, affine: np.ndarray, mask: Tensor | None) -> Tensor:
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("in", image), ("mask", mask)):
            if values is not None:
                nib.save(nib.Nifti1Image(values.float().numpy(), affine), f"{folder}/{name}.nii")
        files = ["-i", f"{folder}/in.nii", "-o", f"[{folder}/out.nii,{folder}/field.nii]"]
        files += [] if mask is None else ["-w", f"{folder}/mask.nii"]
        _server().stdin.write(json.dumps(["-d", "3", *files, *ANTS[row]]) + "\n")
        _server().stdout.readline()
        return torch.from_numpy(nib.load(f"{folder}/field.nii", mmap=False).get_fdata(dtype="f4"))


def _itk(image: Tensor, affine: np.ndarray, mask: Tensor | None) -> Tensor:
    """ITK's filter at ANTs' settings, sampled about as finely as they sample a 1 mm head."""
    sizes = voxel_sizes(affine)
    step = max(n * s for n, s in zip(image.shape, sizes, strict=True)) / 55
    shrink = [max(1, min(round(step / s), n // 4)) for n, s in zip(image.shape, sizes, strict=True)]
    return mbfc.n4_log_field(image, mask=mask, shrink=shrink).exp()


def _method_of(row: str) -> tuple[str, dict[str, str]]:
    if row == FIRST_PAIRFIT:
        return "pairfit", {
            "checkpoint": str(Path(bundles.root("pairfit"), "models", "model_v1.pt"))
        }
    name, *options = row.split()
    return name, dict(option.split("=") for option in options)


def estimator(row: str) -> Estimator:
    """Return a baseline, or a method written as its name and any ``NAME=VALUE`` options."""
    if row == RAW:
        return lambda image, affine, mask: torch.ones_like(image)
    if row in ANTS:
        return lambda *case: _ants(row, *case)
    if row == ITK:
        return _itk
    method = create_method(*_method_of(row))
    return lambda *case: estimate_field(method, *case).field


def scores(rows: Iterable[str], cases: Iterable[Case], store: Path) -> list[dict[str, Any]]:
    """Score every case with every row.

    Scores are kept in ``store``, so that a run can resume. They are keyed by settings and weights,
    not by the code: delete the folder after changing a method or a case.
    """
    store.mkdir(parents=True, exist_ok=True)
    keys = {
        r: Recipe(*_method_of(r)).record() if r.split()[0].strip(",") in METHODS else r
        for r in rows
    }
    found = []
    for case in cases:
        for row, key in keys.items():
            digest = hashlib.sha256(repr((key, case.subject, case.name)).encode()).hexdigest()
            path = store / f"{digest[:24]}.json"
            if not path.exists():
                path.write_text(json.dumps(case.score(estimator(row))))
            found.append({"scan": case.subject, "case": case.name, "method": row})
            found[-1] |= json.loads(path.read_text())
    return found
