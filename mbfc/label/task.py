"""Correction as an inference task."""

import os
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

from fastapi import HTTPException
from monailabel.interfaces.tasks.infer_v2 import InferTask, InferType

from mbfc.errors import MbfcError, naming, require
from mbfc.io.files import read_scan, write_scan
from mbfc.io.formats import NIFTI, suffix_of
from mbfc.methods import METHODS, create_method, method_class
from mbfc.methods.scans import estimate_scan

_SINGLE_FILES = (*NIFTI, ".nrrd", ".mha", ".mgz")
_PATH_OPTIONS = {"bundle", "checkpoint"}  # A client must not choose files on the server.


class CorrectionTask(InferTask):
    """Return the corrected image, or the field for the parameter ``"result": "field"``.

    Requests may run at once, so a task keeps no state.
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
        scan = read_scan(source)
        estimate = estimate_scan(method, scan)
        field = estimate.field.numpy()
        values = scan.spatial(field) if result == "field" else scan.divided_by(field)
        # The server deletes the file once it has replied.
        handle, name = tempfile.mkstemp(
            suffix_of(source) if suffix_of(source) in _SINGLE_FILES else ".nii.gz"
        )
        os.close(handle)
        try:
            with naming(source):
                write_scan(values, scan, Path(name), derived=result == "field")
        except BaseException:
            Path(name).unlink()
            raise
        return name, {"field_strength": estimate.strength, "warnings": list(estimate.warnings)}
