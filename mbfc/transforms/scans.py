"""Scans into and out of a pipeline, with their headers intact.

MONAI's ``LoadImage`` may rewrite an affine, and its ``SaveImage`` builds a fresh header.
"""

import json
import warnings
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform

from mbfc.backend.metatensors import Data
from mbfc.correction.estimate import prepare_volume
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
from mbfc.io.staging import Staging, check_outputs
from mbfc.methods.base import Volume
from mbfc.transforms.base import channels, entry, like, warn


def _load(path: str | Path, group: str) -> MetaTensor:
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


class LoadScand(MapTransform):
    """Read any format that ``mbfc correct`` reads, as a ``(volumes, I, J, K)`` MetaTensor.

    Beside a key, ``KEY_group`` may list as JSON all files that share its field.
    :func:`mbfc.bundles.inputs` gives that for echoes, and the field is then fitted to them all.
    """

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        keys = self.key_iterator(data)
        return {**data, **{key: _load(data[key], data.get(f"{key}_group", "")) for key in keys}}


def reference_volume(image: Any, weights: Any = None) -> tuple[Volume, Orientation]:
    """Return what a method is given for a channel-first scan, and the turn that made it RAS."""
    channels(image)
    source = open_source(image, channel_first=True)
    scan, group = source.scan, getattr(image, "meta", {}).get("scan_group")
    with naming(scan.name):
        if group:
            doubts = scan.scan_type.check_divided()
            shared = common_reference((read_scan(path), None) for path in json.loads(group)).scan
            # Steps after the loading may have resampled this member.
            reference = torch.from_numpy(aligned(shared, scan, 1).copy()).to(source.series)
        else:
            doubts, reference = (
                scan.scan_type.check_fitted(),
                reference_of(scan, series=source.series),
            )
        given = None if weights is None else channels(weights).reshape(reference.shape)
        volume = prepare_volume(reference, scan.grid, given)
    return replace(volume, warnings=[*doubts, *volume.warnings]), Orientation.of(scan.grid)


class ReferenceVolumed(MapTransform):
    """Make from a scan the one volume that methods see, and its automatic foreground.

    It is the b=0 mean or the mean of a series, in RAS order, with unusable voxels at 0.

    Args:
        keys: The scan, which is left as it is.
        image_key: Where to store the volume.
        mask_key: Where to store the foreground, if anywhere.
        weights_key: The user's mask on the scan's grid. If it is present, it is the foreground,
            and it is stored on the volume's grid under ``image_key`` with ``_mask`` added.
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
        self.image_key, self.mask_key, self.weights_key = image_key, mask_key, weights_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            scan = data[key]
            volume, turn = reference_volume(scan, data.get(self.weights_key))
            warn(data, scan, volume.warnings)
            index_map = turn.index_map((*scan.shape[1:], 1)[:3])
            out[self.image_key] = like(volume.image[None], scan, index_map)
            if self.mask_key is not None:
                out[self.mask_key] = like(volume.foreground[None].float(), scan, index_map)
            if volume.weights is not None:
                out[f"{self.image_key}_mask"] = like(volume.weights[None], scan, index_map)
        return out


class SaveScand(MapTransform):
    """Write a scan under its own name, with the header of the file that it came from.

    Args:
        keys: The scan, on the grid on which :class:`LoadScand` read it.
        output_dir: Where to write.
        extras: Other maps on that grid to write beside it, as ``{key: tag for the file name}``.
        overwrite: Replace earlier outputs. An input is never replaced.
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
        self.output_dir, self.extras = Path(str(output_dir)), extras or {}
        self.overwrite = overwrite

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        for key in self.key_iterator(data):
            source = Path(data[key].meta["filename_or_obj"])
            dicom, scan = is_dicom(source), read_scan(source)
            targets = {key: self.output_dir / output_name(source, dicom=dicom)}
            for extra, tag in self.extras.items():
                exact = output_name(source, exact=True, dicom=dicom)
                targets[extra] = with_tag(self.output_dir / exact, tag)
            tables = tables_beside(scan, targets[key])
            check_outputs([*targets.values(), *tables], [source], overwrite=self.overwrite)
            with naming(source), Staging() as staging:
                for path, text in tables.items():
                    staging.path(path).write_text(text, encoding="utf-8")
                for name, target in targets.items():
                    values = (
                        channels(entry(data, name, self, "extras")).movedim(0, -1).cpu().numpy()
                    )
                    if name == key:
                        values = values.reshape(scan.data.shape, order="F")
                    elif values.shape[-1] == 1:
                        values = scan.spatial(values)
                    for note in write_scan(values, scan, staging.path(target), derived=name != key):
                        warnings.warn(f"{target}: {note}", MbfcWarning, stacklevel=2)
        return dict(data)


LoadScanD = LoadScanDict = LoadScand
ReferenceVolumeD = ReferenceVolumeDict = ReferenceVolumed
SaveScanD = SaveScanDict = SaveScand
