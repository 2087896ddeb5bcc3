"""Turning a corrector's name into a function that estimates a field."""

import json
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

import mbfc
from benchmarks.cases.base import Estimator
from benchmarks.harness.names import ANTS_FINE, ANTS_FLAGS, ITK_N4, NO_CORRECTION
from benchmarks.harness.timing import peer_command
from mbfc.cli import main as run_mbfc
from mbfc.correction.estimate import estimate_field
from mbfc.io.geometry import voxel_sizes
from mbfc.methods import create_method

_SAMPLES_ACROSS = 55  # What ANTs' shrink factor of 4 leaves of a 1 mm head's longest side.


def estimator_for(corrector: str) -> Estimator:
    """Return the estimator of a baseline, or of a method with its options."""
    if corrector == NO_CORRECTION:
        return _no_field
    if corrector == ITK_N4:
        return _itk_field
    if corrector == ANTS_FINE:
        return _fine_ants_field
    if corrector in ANTS_FLAGS:
        return partial(ants_field, flags=ANTS_FLAGS[corrector])
    method = create_method(*parse_method(corrector))

    def method_field(image: Tensor, affine: np.ndarray, mask: Tensor | None) -> Tensor:
        return estimate_field(method, image, affine, mask).field

    return method_field


def parse_method(corrector: str) -> tuple[str, dict[str, str]]:
    """Split ``"ubc flips=false"`` into the method's name and its options."""
    name, *options = corrector.split()
    return name, dict(option.split("=", 1) for option in options)


def _no_field(image: Tensor, affine: np.ndarray, mask: Tensor | None) -> Tensor:
    return torch.ones_like(image)


def _itk_field(image: Tensor, affine: np.ndarray, mask: Tensor | None) -> Tensor:
    """Run ITK's filter at ANTs' settings, sampled about as finely as ANTs samples a 1 mm head."""
    axes = list(zip(image.shape, voxel_sizes(affine), strict=True))
    step_mm = max(length * size_mm for length, size_mm in axes) / _SAMPLES_ACROSS
    shrink = [max(1, min(round(step_mm / size_mm), length // 4)) for length, size_mm in axes]
    return mbfc.n4_log_field(image, mask=mask, shrink=shrink).exp()


def _fine_ants_field(image: Tensor, affine: np.ndarray, mask: Tensor | None) -> Tensor:
    shrink = 2 if min(image.shape) >= 4 else 1  # ANTs needs two samples along every axis.
    return ants_field(image, affine, mask, flags=("-s", str(shrink)), drop_in=True)


def ants_field(
    image: Tensor,
    affine: np.ndarray,
    mask: Tensor | None,
    *,
    flags: tuple[str, ...] = (),
    drop_in: bool = False,
) -> Tensor:
    """Run ``N4BiasFieldCorrection``, which takes the mask as weights.

    With ``drop_in``, ``mbfc ants`` stands in for the real command. It gives the same result sooner.
    """
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        nib.save(nib.Nifti1Image(image.float().numpy(), affine), folder / "image.nii")
        outputs = f"[{folder / 'corrected.nii'},{folder / 'field.nii'}]"
        arguments = ["-d", "3", "-i", str(folder / "image.nii"), "-o", outputs]
        if mask is not None:
            nib.save(nib.Nifti1Image(mask.float().numpy(), affine), folder / "mask.nii")
            arguments += ["-w", str(folder / "mask.nii")]
        if drop_in:
            run_mbfc(["ants", *arguments, *flags])
        else:
            ants = _ants_process()
            ants.stdin.write(json.dumps([*arguments, *flags]) + "\n")
            ants.stdout.readline()  # It prints a line when it is done.
        return torch.from_numpy(nib.load(folder / "field.nii", mmap=False).get_fdata(dtype="f4"))


@cache
def _ants_process() -> subprocess.Popen:
    """Start one process for all cases, since importing ANTs takes seconds."""
    return subprocess.Popen(
        peer_command("serve"), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
    )
