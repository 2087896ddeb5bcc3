"""The inference tasks: correction, and tissue classes.

Requests may run at once, so a task keeps no state.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from monailabel.interfaces.tasks.infer_v2 import InferTask, InferType

from mbfc.backend.arrays import to_numpy, to_tensor
from mbfc.correction.estimate import Estimate
from mbfc.correction.prepare import prepare_volume
from mbfc.correction.scans import estimate_scan, reference_of
from mbfc.correction.sharing import common_reference
from mbfc.errors import naming, require
from mbfc.io.discovery.kinds import strongest
from mbfc.io.discovery.name_kinds import by_name
from mbfc.io.discovery.single_input import acquisition_beside
from mbfc.io.formats.names import NIFTI, suffix_of
from mbfc.io.geometry import Orientation
from mbfc.io.gradients import fsl_tables, table_paths
from mbfc.io.masks import fit_weights
from mbfc.io.read_write import read_scan, write_scan
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging
from mbfc.label.files import check_scan
from mbfc.label.models import Model
from mbfc.label.requests import (
    ALLOWED_FOLDER,
    INFERENCE_ENTRIES,
    UPLOAD_NAME,
    Request,
    check_entries,
    device_of,
    refusing_bad_input,
)
from mbfc.methods import DEFAULT
from mbfc.methods.papers import S2DNets

Reply = tuple[str, dict[str, Any]]  # The path of the result, and what goes into the reply's JSON.

_SINGLE_FILE_SUFFIXES = (*NIFTI, ".nrrd", ".mha", ".mgz")  # A reply can hold only one file.
# "label" is MONAI Label's name for an uploaded mask.
_OPTIONS = ("label", "device", "result_extension", "result_dtype")
# Viewers send these. The format decides on compression, and the classes' numbers are always fixed.
_WITHOUT_EFFECT = ("result_compress", "restore_label_idx")
# S2DNets sorts voxels by brightness alone. Its darkest class is the background.
_TISSUE_LABELS = {"dark tissue": 1, "medium tissue": 2, "bright tissue": 3}


class _Task(InferTask):
    """What both tasks share: checking a request, and fitting the field of its scan."""

    model: Model
    dtypes: tuple[str, ...]  # Those in which the result can be stored. The first is the default.

    def is_valid(self) -> bool:
        return self.model.has_weights

    def check(self, request: Request) -> None:
        """Refuse a request whose options are wrong, without reading its image."""
        self.model.create(request)
        options = [*self.config(), *self.model.option_names, *_OPTIONS]
        check_entries(request, options, [*INFERENCE_ENTRIES, *_WITHOUT_EFFECT])
        device_of(request)
        choices = {"result_extension": _SINGLE_FILE_SUFFIXES, "result_dtype": self.dtypes}
        for name, allowed in (self.config() | choices).items():
            value = request.get(name, allowed[0])
            require(value in allowed, f"{name} must be {' or '.join(allowed)}, not {value!r}.")

    def __call__(self, request: Request) -> Reply:
        with refusing_bad_input():
            self.check(request)
            scan = _with_upload_name(read_scan(request["image"]), request.get(UPLOAD_NAME))
            mask = read_scan(request["label"]) if request.get("label") else None
            estimate = self._estimate(request, scan, mask)
            path, summary = self._reply(request, scan, estimate)
        warnings = list(dict.fromkeys([*estimate.warnings, *summary.get("warnings", ())]))
        return path, {"field_strength": estimate.strength, **summary, "warnings": warnings}

    def _reply(self, request: Request, scan: Scan, estimate: Estimate) -> Reply:
        raise NotImplementedError

    def _estimate(self, request: Request, scan: Scan, mask: Scan | None) -> Estimate:
        """Fit the scan, or all files of its acquisition if they lie beside it and are served."""
        method, source = self.model.create(request), Path(request["image"])

        def fit(fitted: Scan) -> Estimate:
            weights = fit_weights(fitted, mask, None)
            return estimate_scan(method, fitted, weights, device=device_of(request))

        allowed_folder = Path(request.get(ALLOWED_FOLDER, source))
        may_look_beside = source.is_file() and allowed_folder.is_dir()
        group = acquisition_beside(source) if may_look_beside else []
        if len(group) < 2:
            return fit(scan)
        for entry in group:
            check_scan(entry.files[0], allowed_folder)
        reference = common_reference((read_scan(entry), None) for entry in group)
        return reference.share(fit(reference.scan), scan)


class CorrectionTask(_Task):
    """Returns the corrected image, or the field if the request has ``"result": "field"``."""

    dtypes = ("float32",)

    def __init__(self, method: str | Model) -> None:
        model = Model.shipped(method) if isinstance(method, str) else method
        super().__init__(
            type=InferType.OTHERS,
            labels=None,
            dimension=3,
            description=model.summary,
            config={"result": ["corrected", "field"]},
        )
        self.model = model

    def _reply(self, request: Request, scan: Scan, estimate: Estimate) -> Reply:
        if request.get("result") == "field":
            return _write_reply(scan.spatial(estimate.field), scan, request, derived=True), {}
        path = _write_reply(scan.divided_by(estimate.field), scan, request, derived=False)
        # Some formats keep their gradient table in other files.
        return path, fsl_tables(scan) if table_paths(Path(path)) else {}


class TissueTask(_Task):
    """Corrects a head with the default method, and returns each voxel's class by S2DNets."""

    dtypes = ("uint8", "uint16", "int16", "int32")

    def __init__(self) -> None:
        super().__init__(
            type=InferType.SEGMENTATION,
            labels=_TISSUE_LABELS,
            dimension=3,
            description="Corrects a head, and sorts its voxels into three classes of brightness.",
        )
        self.model = Model.shipped(DEFAULT)

    def _reply(self, request: Request, scan: Scan, estimate: Estimate) -> Reply:
        corrected = to_tensor(reference_of(scan) / estimate.field).to(device_of(request) or "cpu")
        with naming(scan.name):
            volume = prepare_volume(corrected, scan.grid)
            in_ras_order = to_numpy(S2DNets().memberships(volume).argmax(0))
        classes = Orientation.of(scan.grid).to_stored(in_ras_order)
        if request.get("label"):
            classes = classes * estimate.foreground
        classes = scan.spatial(classes).astype(request.get("result_dtype", self.dtypes[0]))
        summary = {"label_names": _TISSUE_LABELS, "warnings": volume.warnings}
        return _write_reply(classes, scan, request, derived=True), summary


def _with_upload_name(scan: Scan, upload_name: object) -> Scan:
    """Name an uploaded scan as its client did, and heed what that name says of its type."""
    name = Path(str(upload_name or "")).name
    if not name:
        return scan
    return replace(scan, name=name, scan_type=strongest([scan.scan_type, by_name(Path(name))]))


def _write_reply(values: np.ndarray, scan: Scan, request: Request, *, derived: bool) -> str:
    """Write a temporary file, which the server deletes once it has replied."""
    suffix = request.get("result_extension") or suffix_of(Path(request["image"]))
    if suffix not in _SINGLE_FILE_SUFFIXES:
        suffix = ".nii.gz"
    handle, name = tempfile.mkstemp(suffix)
    os.close(handle)
    try:
        with naming(scan.name), Staging() as staging:
            write_scan(values, scan, staging.path(Path(name)), derived=derived)
    except BaseException:
        Path(name).unlink()
        raise
    return name
