"""Reading what the examples are made from."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.transforms import Transform
from scipy import ndimage
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.correction.estimate import estimate_field
from mbfc.errors import naming, require
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.legacy.pairfit_v1.training import LoadForPairFitd
from mbfc.methods import create_method
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.measured import measured_log_field

# The folder of each kind of real volume, and how its name ends.
_KINDS = {
    "ct": ("even", "_ct"),
    "organs": ("even", "_labels"),
    "map": ("even", ""),
    "twins": ("twins", ""),
    "ratio": ("twins", ""),
    "field": ("fields", ""),
}


def real_files(folder: Any, people: Sequence[str] | None, *kinds: str) -> list[dict[str, str]]:
    """List real volumes for :class:`LoadAnatomyd`.

    Args:
        folder: Holds ``even``, ``twins`` and ``fields``. With ``None``, the list is empty.
        people: Only files whose names start with one of these. With ``None``, all.
        *kinds: ``ct``, ``organs`` (label maps) and ``map`` from ``even``; ``twins``, or their
            ``ratio``; ``field``.
    """
    require(
        set(kinds) <= set(_KINDS), f"the kinds of real volume are {', '.join(_KINDS)}, not {kinds}."
    )
    if folder is None:
        return []
    root = Path(str(folder))
    paths = [
        p for p in sorted(root.glob("*/*.nii*")) if p.parent.name in ("even", "twins", "fields")
    ]
    require(
        paths, f"{root}: there is no NIfTI file in its even, twins or fields. Check --real_dir."
    )
    return [
        {kind: str(path)}
        for kind in kinds
        for path in paths
        if path.parent.name == _KINDS[kind][0]
        and stem_of(path).endswith(_KINDS[kind][1])
        and not (kind == "map" and stem_of(path).endswith(("_ct", "_labels")))
        and (people is None or path.name.startswith(tuple(people)))
    ]


class LoadAnatomyd(Transform):
    """Read an entry of :func:`real_files`, or a head's ``labels``, or a ``scan``.

    Scans and twins also get ``own``: the log field that ``n4`` finds in them. A scan gets
    ``brain``, which is where its ``*_tissue`` file has any label, and the gaps between.
    """

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        kind = next((kind for kind in _KINDS if kind in data), None)
        if kind is None:
            read = LoadForPairFitd()(data) if data.keys() & {"scan", "labels"} else dict(data)
            if "image" in read:
                read["own"] = _own_log_field(data["scan"], read["image"], read["spacing"])
                read["brain"] = _brain(read.pop("labelled"), read["spacing"])
            return read
        scan = read_scan(Path(data[kind]))
        volumes = (
            torch.from_numpy(scan.series.copy()).nan_to_num(0, 0, 0).movedim(-1, 0).contiguous()
        )
        if kind in ("twins", "ratio"):
            require(
                len(volumes) == 2,
                f"{scan.name}: twins are two volumes of one file, but it has {len(volumes)}.",
            )
            read = {kind: volumes.clamp(min=0), "spacing": voxel_sizes(scan.grid)}
            if kind == "twins":
                read["own"] = _own_log_field(scan.name, read[kind].prod(0).sqrt(), read["spacing"])
            return read
        readers = {"organs": _with_filling, "field": measured_log_field}
        return {
            kind: readers.get(kind, Tensor.clone)(volumes[0]),
            "spacing": voxel_sizes(scan.grid),
        }


def _own_log_field(name: str, image: Tensor, spacing: Sequence[float]) -> Tensor:
    with naming(name):
        return estimate_field(create_method("n4", {}), image, np.diag([*spacing, 1])).field.log()


def _brain(labelled: Tensor, spacing: Sequence[float]) -> Tensor:
    around = gaussian_smooth(labelled.float(), [4 / size for size in spacing]) > 0.3
    return torch.from_numpy(ndimage.binary_fill_holes(around.numpy()))


def _with_filling(labels: Tensor) -> Tensor:
    """Number the labels from 2, and give 1 to the unlabelled tissue around and between them."""
    ranks = labels.unique(return_inverse=True)[1]
    around = gaussian_smooth((ranks > 0).float(), [max(labels.shape) / 25] * 3) > 0.15
    return torch.where(ranks > 0, ranks + 1, around.long()).short()
