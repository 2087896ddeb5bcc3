"""Correction as an inference task."""

import os
import tempfile
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from fastapi import HTTPException
from monailabel.interfaces.tasks.infer_v2 import InferTask, InferType

from mbfc.correction.scans import estimate_scan
from mbfc.correction.sharing import common_reference
from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.kinds import strongest
from mbfc.io.discovery.name_kinds import by_name
from mbfc.io.discovery.single_input import acquisition_beside
from mbfc.io.formats.names import NIFTI, suffix_of
from mbfc.io.gradients import fsl_tables, table_paths
from mbfc.io.read_write import read_scan, write_scan
from mbfc.io.staging import Staging
from mbfc.label.files import check_scan
from mbfc.methods import METHODS, create_method, method_class

# What the server adds to a request, over anything that a client sent.
FOLDER, UPLOAD_NAME = "mbfc_folder", "mbfc_upload_name"
_SINGLE_FILES = (*NIFTI, ".nrrd", ".mha", ".mgz")
_PATH_OPTIONS = {"bundle", "checkpoint"}  # A client must not choose files on the server.


class CorrectionTask(InferTask):
    """Return the corrected image, or the field for the parameter ``"result": "field"``.

    A stored echo gets the field of all echoes beside it. Requests may run at once, so a task
    keeps no state.
    """

    def __init__(self, method: str) -> None:
        super().__init__(
            InferType.OTHERS, None, 3, METHODS[method][1], {"result": ["corrected", "field"]}
        )
        self.method = method

    def is_valid(self) -> bool:
        return True

    def __call__(self, request: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        try:
            return self._correct(request)
        except MbfcError as error:
            raise HTTPException(400, str(error)) from error

    def _correct(self, request: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        result = request.get("result", "corrected")
        require(
            result in ("corrected", "field"), f"result must be corrected or field, not {result!r}."
        )
        require(not _PATH_OPTIONS & set(request), "the server uses the shipped weights only.")
        names = {option.name for option in fields(method_class(self.method))}
        method = create_method(self.method, {k: v for k, v in request.items() if k in names})
        source = Path(request["image"])
        scan, folder = read_scan(source), Path(request.get(FOLDER, source))
        if name := Path(str(request.get(UPLOAD_NAME) or "")).name:
            scan = replace(
                scan, name=name, scan_type=strongest([scan.scan_type, by_name(Path(name))])
            )
        group = acquisition_beside(source) if source.is_file() and folder.is_dir() else []
        if len(group) > 1:
            for entry in group:
                check_scan(entry.files[0], folder)
            reference = common_reference((read_scan(entry), None) for entry in group)
            estimate = reference.share(estimate_scan(method, reference.scan), scan)
        else:
            estimate = estimate_scan(method, scan)
        field = estimate.field
        values = scan.spatial(field) if result == "field" else scan.divided_by(field)
        suffix = suffix_of(source) if suffix_of(source) in _SINGLE_FILES else ".nii.gz"
        handle, name = tempfile.mkstemp(suffix)  # The server deletes it once it has replied.
        os.close(handle)
        try:
            with naming(scan.name), Staging() as staging:
                write_scan(values, scan, staging.path(Path(name)), derived=result == "field")
        except BaseException:
            Path(name).unlink()
            raise
        tables = fsl_tables(scan) if result == "corrected" and table_paths(Path(name)) else {}
        summary = {"field_strength": estimate.strength, "warnings": list(estimate.warnings)}
        return name, summary | tables
