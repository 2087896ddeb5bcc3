"""Finding and reading the volumes from which examples are made."""

import warnings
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
from mbfc.errors import MbfcWarning, naming, require
from mbfc.io.discovery.companions import companion_of
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.masks import aligned
from mbfc.io.read_write import read_scan
from mbfc.methods import create_method
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.measured import measured_log_field
from mbfc.simulation.synthesis import tissue_classes
from mbfc.training.default_method.anatomy import GREY, WHITE

Loaded = dict[Hashable, Any]

# The folders of each kind of real volume, and the tag at the end of its name, if it has one.
_KINDS = {
    "ct": (("even",), "_ct"),
    "organs": (("even",), "_labels"),
    "map": (("even",), None),
    "twins": (("twins",), None),
    "ratio": (("twins",), None),
    "field": (("fields",), None),
    "phantom": (("fields",), None),
    "volume": (("scans", "labelled", "contrasts"), None),
}
_TAGS = ("_ct", "_labels")
_CORTEX_LABEL, _WHITE_MATTER_LABEL = 2, 3  # In a scan's ``*_tissue`` file.


def real_files(folder: Any, people: Sequence[str] | None, *kinds: str) -> list[dict[str, str]]:
    """List real volumes for :class:`LoadAnatomyd`.

    Args:
        folder: Holds NIfTI files in the folders that are named below. ``None`` gives no files.
        people: Only files whose names start with one of these are listed. ``None`` lists all.
        *kinds: From ``even``: ``ct`` (``*_ct``), ``organs`` (``*_labels``) and ``map`` (the rest).
            From ``twins``: ``twins``, or their ``ratio``. From ``fields``: the ``field`` of a
            uniform phantom, or the ``phantom`` as a scan. From ``scans``, ``labelled`` and
            ``contrasts``: a ``volume`` of any anatomy. A kind that is named twice counts double.

    Returns:
        A dictionary ``{kind: path}`` for each file.

    Example:
        >>> from pathlib import Path
        >>> from mbfc.training import real_files
        >>> Path("real/even").mkdir(parents=True)
        >>> Path("real/even/hip_ct.nii").touch()
        >>> [Path(entry["ct"]).name for entry in real_files("real", None, "ct")]
        ['hip_ct.nii']
    """
    require(
        set(kinds) <= set(_KINDS), f"the kinds of real volume are {', '.join(_KINDS)}, not {kinds}."
    )
    if folder is None:
        return []
    root = Path(str(folder))
    known_folders = sorted({name for folders, _ in _KINDS.values() for name in folders})
    paths = [path for path in sorted(root.glob("*/*.nii*")) if path.parent.name in known_folders]
    require(
        paths,
        f"{root}: there is no NIfTI file in any of its folders {', '.join(known_folders)}. "
        "Check --real_dir and --people_dir.",
    )
    if people is not None:
        paths = [path for path in paths if path.name.startswith(tuple(people))]
        if not paths:
            warnings.warn(
                f"{root}: no file's name starts with any of {', '.join(people)}, so none is used. "
                "Set --train_people and --val_people to the names of yours.",
                MbfcWarning,
                stacklevel=2,
            )
    return [{kind: str(path)} for kind in kinds for path in paths if _is_of_kind(path, kind)]


def _is_of_kind(path: Path, kind: str) -> bool:
    folders, tag = _KINDS[kind]
    if path.parent.name not in folders:
        return False
    return stem_of(path).endswith(tag) if tag else not stem_of(path).endswith(_TAGS)


class LoadAnatomyd(Transform):
    """Read an entry of :func:`real_files`, or a head's ``labels``, or a head's ``scan``.

    Returns:
        The voxels as a tensor, and ``spacing``. Scans and twins also get ``own``, the log field
        that ``n4`` finds in them. A head's scan gets ``tissue`` and ``brain`` from any ``*_tissue``
        file beside it, in which 2 is cortex and 3 is white matter. Any other entry is passed on.

    Example:
        >>> import nibabel as nib, numpy as np
        >>> from mbfc.training import LoadAnatomyd
        >>> nib.save(nib.Nifti1Image(np.ones((6, 5, 4), "f4"), np.eye(4)), "t2.nii")
        >>> tuple(LoadAnatomyd()({"map": "t2.nii"})["map"].shape)
        (6, 5, 4)
    """

    def __call__(self, data: Data) -> Loaded:
        for kind in _KINDS:
            if kind in data:
                return _read_real_volume(Path(data[kind]), kind)
        if "labels" not in data and "scan" not in data:
            return dict(data)
        head = read_head(data)
        if "image" in head:
            head["own"] = _own_log_field(data["scan"], head["image"], head["spacing"])
            head["brain"] = brain_around(head.pop("labelled"), head["spacing"])
        return head


def read_head(data: Data) -> Loaded:
    """Read ``labels`` as tissue ``classes``, or a ``scan`` as ``image`` with its ``tissue``."""
    path = Path(data.get("labels") or data["scan"])
    scan = read_scan(path)
    values, spacing = torch.from_numpy(scan.series[..., 0].copy()), voxel_sizes(scan.grid)
    if "labels" in data:
        return {"classes": tissue_classes(values), "spacing": spacing}
    labels = torch.zeros_like(values)
    if tissue_file := companion_of(path, ["tissue"]):
        labels = torch.from_numpy(aligned(read_scan(tissue_file), scan).copy())
    tissue = torch.zeros(labels.shape, dtype=torch.uint8)
    tissue[labels == _CORTEX_LABEL] = GREY
    tissue[labels == _WHITE_MATTER_LABEL] = WHITE
    image = values.nan_to_num(0, 0, 0)
    return {"image": image, "tissue": tissue, "labelled": labels > 0, "spacing": spacing}


def _read_real_volume(path: Path, kind: str) -> Loaded:
    scan = read_scan(path)
    volumes = torch.from_numpy(scan.series.copy()).nan_to_num(0, 0, 0).movedim(-1, 0).contiguous()
    spacing = voxel_sizes(scan.grid)
    loaded: Loaded = {"spacing": spacing}
    if kind in ("twins", "ratio"):
        require(
            len(volumes) == 2,
            f"{scan.name}: twins are two volumes of one file, but it has {len(volumes)}.",
        )
        loaded[kind] = volumes.clamp(min=0)
        if kind == "twins":
            loaded["own"] = _own_log_field(scan.name, loaded[kind].prod(0).sqrt(), spacing)
    elif kind in ("volume", "phantom"):
        loaded["volumes"] = volumes.clamp(min=0)
        loaded["own"] = _own_log_field(scan.name, loaded["volumes"].mean(0), spacing)
    elif kind == "organs":
        loaded[kind] = _with_tissue_between(volumes[0])
    elif kind == "field":
        loaded[kind] = measured_log_field(volumes[0])
    else:
        loaded[kind] = volumes[0].clone()
    return loaded


def _own_log_field(name: str, image: Tensor, spacing: Sequence[float]) -> Tensor:
    with naming(name):
        return estimate_field(create_method("n4", {}), image, np.diag([*spacing, 1])).field.log()


def brain_around(labelled: Tensor, spacing: Sequence[float]) -> Tensor:
    """Return the labelled voxels, and the fluid between them."""
    around = gaussian_smooth(labelled.float(), [4 / size for size in spacing]) > 0.3
    return torch.from_numpy(ndimage.binary_fill_holes(around.numpy()))


def _with_tissue_between(labels: Tensor) -> Tensor:
    """Number the labels from 2, and give 1 to the unlabelled tissue around and between them."""
    ranks = labels.unique(return_inverse=True)[1]
    around = gaussian_smooth((ranks > 0).float(), [max(labels.shape) / 25] * 3) > 0.15
    return torch.where(ranks > 0, ranks + 1, around.long()).short()
