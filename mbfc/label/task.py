"""Correction as an inference task."""

import os
import tempfile
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from fastapi import HTTPException
from monailabel.interfaces.tasks.infer_v2 import InferTask, InferType

from mbfc.correction.estimate import Estimate
from mbfc.correction.scans import estimate_scan
from mbfc.correction.sharing import common_reference
from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.kinds import strongest
from mbfc.io.discovery.name_kinds import by_name
from mbfc.io.discovery.single_input import acquisition_beside
from mbfc.io.formats.names import NIFTI, suffix_of
from mbfc.io.gradients import fsl_tables, table_paths
from mbfc.io.read_write import read_scan, write_scan
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging
from mbfc.label.files import check_scan
from mbfc.methods import METHODS, create_method, method_class
from mbfc.methods.base import Method

# Keys that the server adds to a request. They replace anything that a client sent under them.
ALLOWED_FOLDER = "mbfc_folder"
UPLOAD_NAME = "mbfc_upload_name"

_RESULTS = ("corrected", "field")
_SINGLE_FILE_SUFFIXES = (*NIFTI, ".nrrd", ".mha", ".mgz")  # A reply can hold only one file.
_PATH_OPTIONS = {"bundle", "checkpoint"}  # A client must not choose files on the server.


class CorrectionTask(InferTask):
    """Returns the corrected image, or the field if the request has ``"result": "field"``.

    A stored echo gets the field of all echoes beside it. Requests may run at once, so a task keeps
    no state.
    """

    def __init__(self, method: str) -> None:
        super().__init__(
            type=InferType.OTHERS,
            labels=None,
            dimension=3,
            description=METHODS[method].summary,
            config={"result": list(_RESULTS)},
        )
        self.method = method

    def is_valid(self) -> bool:
        return True

    def __call__(self, request: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """Return the path of the result, and what goes into the reply's JSON."""
        try:
            return self._correct(request)
        except MbfcError as error:
            raise HTTPException(400, str(error)) from error

    def _correct(self, request: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        result = request.get("result", "corrected")
        require(result in _RESULTS, f"result must be corrected or field, not {result!r}.")
        method = self._configured_method(request)
        source = Path(request["image"])
        scan = _with_upload_name(read_scan(source), request.get(UPLOAD_NAME))
        estimate = _estimate(method, scan, source, Path(request.get(ALLOWED_FOLDER, source)))

        summary = {"field_strength": estimate.strength, "warnings": list(estimate.warnings)}
        if result == "field":
            path = _write_reply(scan.spatial(estimate.field), scan, source, derived=True)
        else:
            path = _write_reply(scan.divided_by(estimate.field), scan, source, derived=False)
            if table_paths(path):  # This format keeps its gradient table in other files.
                summary |= fsl_tables(scan)
        return str(path), summary

    def _configured_method(self, request: dict[str, Any]) -> Method:
        """Make the method, with those of the request's entries that are its options."""
        require(_PATH_OPTIONS.isdisjoint(request), "the server uses the shipped weights only.")
        option_names = {option.name for option in fields(method_class(self.method))}
        options = {name: value for name, value in request.items() if name in option_names}
        return create_method(self.method, options)


def _with_upload_name(scan: Scan, upload_name: object) -> Scan:
    """Name an uploaded scan as its client did, and heed what that name says of its type."""
    name = Path(str(upload_name or "")).name
    if not name:
        return scan
    return replace(scan, name=name, scan_type=strongest([scan.scan_type, by_name(Path(name))]))


def _estimate(method: Method, scan: Scan, source: Path, allowed_folder: Path) -> Estimate:
    """Fit the scan, or all files of its acquisition if they lie beside it in the allowed folder."""
    may_look_beside = source.is_file() and allowed_folder.is_dir()
    group = acquisition_beside(source) if may_look_beside else []
    if len(group) < 2:
        return estimate_scan(method, scan)
    for entry in group:
        check_scan(entry.files[0], allowed_folder)
    reference = common_reference((read_scan(entry), None) for entry in group)
    return reference.share(estimate_scan(method, reference.scan), scan)


def _write_reply(values: np.ndarray, scan: Scan, source: Path, *, derived: bool) -> Path:
    """Write a temporary file, which the server deletes once it has replied."""
    suffix = suffix_of(source)
    if suffix not in _SINGLE_FILE_SUFFIXES:
        suffix = ".nii.gz"
    handle, name = tempfile.mkstemp(suffix)
    os.close(handle)
    path = Path(name)
    try:
        with naming(scan.name), Staging() as staging:
            write_scan(values, scan, staging.path(path), derived=derived)
    except BaseException:
        path.unlink()
        raise
    return path
