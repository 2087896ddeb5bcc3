"""Scans into and out of a pipeline, with their headers intact.

MONAI's ``LoadImage`` may rewrite an affine, and its ``SaveImage`` builds a fresh header.
"""

import json
import warnings
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform

from mbfc.backend.metatensors import Data, affine_of
from mbfc.correction.prepare import prepare_volume
from mbfc.correction.scans import reference_of
from mbfc.correction.sharing import common_reference
from mbfc.errors import MbfcWarning, naming
from mbfc.io.adapters import open_source
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.names import output_name, with_tag
from mbfc.io.geometry import Orientation
from mbfc.io.gradients import tables_beside
from mbfc.io.masks import aligned
from mbfc.io.read_write import read_scan, write_scan
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging, check_outputs
from mbfc.io.text import write_text
from mbfc.methods.base import Volume
from mbfc.methods.prepared import prepared_volume
from mbfc.transforms.base import (
    image_tensor,
    metadata_of,
    report_warnings,
    required_entry,
    volume_shape,
    wrap_like,
)
from mbfc.transforms.masks import LoadMaskd


class LoadScand(MapTransform):
    """Read a scan in any format that ``mbfc correct`` reads.

    Beside a key, the entry ``KEY_group`` may list, as JSON, all files that share its field.
    :func:`mbfc.bundles.inputs` adds that for echoes, and the field is then fitted to them all.

    Args:
        keys: The paths.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with a ``(volumes, I, J, K)`` MetaTensor in place of each path.

    Example:
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.transforms import LoadScand
        >>> nib.save(nib.Nifti1Image(np.ones((8, 6, 4, 2), "float32"), np.eye(4)), "bold.nii")
        >>> LoadScand("scan")({"scan": "bold.nii"})["scan"].shape
        torch.Size([2, 8, 6, 4])
    """

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(data):
            out[key] = _load_scan(data[key], group=data.get(f"{key}_group", ""))
        return out


def _load_scan(path: str | Path, *, group: str) -> MetaTensor:
    scan = read_scan(path)
    for message in scan.warnings:
        warnings.warn(f"{path}: {message}", MbfcWarning, stacklevel=2)
    # All of it is text, which passes through MONAI's batching as it is.
    meta = {
        "filename_or_obj": str(path),
        "scan_kind": f"{scan.scan_type.kind.name} {scan.scan_type.evidence}",
        "scan_group": group,
    }
    if scan.bvals is not None:
        meta["bvals"] = " ".join(map(str, scan.bvals))
    values = torch.from_numpy(scan.series).movedim(-1, 0)
    return MetaTensor(values, affine=torch.from_numpy(scan.grid), meta=meta)


def reference_volume(image: Any, weights: Any = None) -> tuple[Volume, Orientation]:
    """Prepare a channel-first scan, and perhaps its mask, as ``mbfc correct`` would.

    Returns:
        What a method is given, and the orientation that took the scan's axes to RAS order.
    """
    image_tensor(image)  # Refuses an image without a channel axis.
    source = open_source(image, channel_first=True)
    scan = source.scan
    group = metadata_of(image, "scan_group")
    with naming(scan.name):
        if group:
            type_warnings = scan.scan_type.check_divided()
            reference = torch.from_numpy(_reference_of_group(group, scan)).to(source.series)
        else:
            type_warnings = scan.scan_type.check_fitted()
            reference = reference_of(scan, series=source.series)
        if weights is not None:
            weights = image_tensor(weights).reshape(reference.shape)
        volume = prepare_volume(reference, scan.grid, weights)
    volume = replace(volume, warnings=[*type_warnings, *volume.warnings])
    return volume, Orientation.of(scan.grid)


def _reference_of_group(group: str, member: Scan) -> np.ndarray:
    """Read the files of a JSON list, and return their reference volume on one member's grid."""
    shared = common_reference((read_scan(path), None) for path in json.loads(group))
    # Steps after the loading may have resampled this member.
    return aligned(shared.scan, member, resample_order=1).copy()


class ReferenceVolumed(MapTransform):
    """Make from a scan the one volume that methods see.

    That volume is the mean of a series, or of its b=0 volumes. Its axes are in RAS order, its
    foreground has a mean of 1, and voxels that are negative or not finite are 0.

    Args:
        keys: The scan, ``(volumes, I, J, K)``, which is left as it is.
        image_key: Where to store the volume.
        mask_key: Where to store its foreground, if anywhere.
        weights_key: The user's mask on the scan's grid, or its path. If the data has it, it is the
            foreground, and is also stored in RAS order under ``image_key`` with ``_mask`` added.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with the volume and its masks added. Each has one channel.

    Example:
        >>> import torch
        >>> from mbfc.transforms import ReferenceVolumed
        >>> series = torch.full((3, 12, 10, 8), 500.0)
        >>> image = ReferenceVolumed("scan")({"scan": series})["image"]
        >>> image.shape, float(image.mean())
        (torch.Size([1, 12, 10, 8]), 1.0)
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        image_key: Hashable = "image",
        mask_key: Hashable | None = None,
        weights_key: Hashable | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.image_key = image_key
        self.mask_key = mask_key
        self.weights_key = weights_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            scan = data[key]
            weights = data.get(self.weights_key)
            if isinstance(weights, str | Path):
                weights = LoadMaskd("mask")({"scan": scan, "mask": weights})["mask"]
            volume = prepared_volume(data, scan, weights)
            if volume is None:
                volume, orientation = reference_volume(scan, weights)
            else:  # A later step may change the image in place.
                volume = replace(volume, image=volume.image.clone())
                orientation = Orientation.of(affine_of(scan))
            report_warnings(data, scan, volume.warnings)
            index_map = orientation.index_map(volume_shape(scan))
            out[self.image_key] = wrap_like(volume.image[None], scan, index_map)
            if self.mask_key is not None:
                out[self.mask_key] = wrap_like(volume.foreground[None].float(), scan, index_map)
            if volume.weights is not None:
                out[f"{self.image_key}_mask"] = wrap_like(volume.weights[None], scan, index_map)
        return out


class SaveScand(MapTransform):
    """Write a scan under its own name, with the header of the file that it came from.

    Args:
        keys: The scan, ``(volumes, I, J, K)``, on the grid on which :class:`LoadScand` read it.
        output_dir: The folder to write into.
        extras: Other maps on that grid to write beside it, as ``{key: tag for the file name}``.
        overwrite: Replace earlier outputs. An input is never replaced.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary.

    Example:
        >>> import os
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.transforms import LoadScand, SaveScand
        >>> nib.save(nib.Nifti1Image(np.ones((8, 6, 4), "float32"), np.eye(4)), "t1.nii")
        >>> data = LoadScand("scan")({"scan": "t1.nii"})
        >>> data["field"] = data["scan"].clone()
        >>> data = SaveScand("scan", "saved", extras={"field": "field"})(data)
        >>> sorted(os.listdir("saved"))
        ['t1.nii', 't1_field.nii']
    """

    def __init__(
        self,
        keys: KeysCollection,
        output_dir: str | Path,
        *,
        extras: dict[str, str] | None = None,
        overwrite: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.output_dir = Path(str(output_dir))  # A config's command line may give a number.
        self.extras = extras or {}
        self.overwrite = overwrite

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        for key in self.key_iterator(data):
            self._save(data, key)
        return dict(data)

    def _save(self, data: Data, scan_key: Hashable) -> None:
        """Write one scan with its gradient tables and extras: all of them, or none."""
        source = Path(data[scan_key].meta["filename_or_obj"])
        original = read_scan(source)
        targets = self._targets(source, scan_key)
        tables = tables_beside(original, targets[scan_key])
        check_outputs([*targets.values(), *tables], [source], overwrite=self.overwrite)
        with naming(source), Staging() as staging:
            for path, text in tables.items():
                write_text(staging.path(path), text)
            for key, target in targets.items():
                image = image_tensor(required_entry(data, key, self, "extras"))
                values = image.movedim(0, -1).cpu().numpy()
                is_extra = key != scan_key
                if not is_extra:
                    values = values.reshape(original.data.shape, order="F")
                elif len(image) == 1:
                    values = original.spatial(values)
                for note in write_scan(values, original, staging.path(target), derived=is_extra):
                    warnings.warn(f"{target}: {note}", MbfcWarning, stacklevel=3)

    def _targets(self, source: Path, scan_key: Hashable) -> dict[Hashable, Path]:
        """Return the path to write for the scan's key and for each extra."""
        dicom = is_dicom(source)
        targets = {scan_key: self.output_dir / output_name(source, dicom=dicom)}
        for key, tag in self.extras.items():
            name = output_name(source, exact=True, dicom=dicom)  # A format that keeps floats.
            targets[key] = with_tag(self.output_dir / name, tag)
        return targets


LoadScanD = LoadScanDict = LoadScand
ReferenceVolumeD = ReferenceVolumeDict = ReferenceVolumed
SaveScanD = SaveScanDict = SaveScand
