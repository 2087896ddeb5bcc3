"""Bias-field correction as a nipype interface."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from mbfc.cohort import sidecars
from mbfc.cohort.jobs import Recipe
from mbfc.cohort.planner import make_plan
from mbfc.cohort.request import Request
from mbfc.cohort.running import run_group
from mbfc.errors import MbfcError, require
from mbfc.io.discovery.describe import sidecar_files
from mbfc.io.discovery.files_read import files_read
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.names import files_of, output_name, stem_of, with_tag
from mbfc.io.gradients import bval_file
from mbfc.io.read_write import check_format
from mbfc.methods import DEFAULT, METHODS

try:
    from nipype import logging
    from nipype.interfaces.base import (
        BaseInterfaceInputSpec,
        Directory,
        File,
        SimpleInterface,
        TraitedSpec,
        isdefined,
        traits,
    )
except ImportError as error:
    raise ImportError(f"{__name__} needs nipype. Run: pip install nipype") from error

__all__ = ["CorrectBiasField"]

# What the interface calls each kind of file that a job writes.
_OUTPUT_NAMES = {
    "corrected": "out_file",
    "field": "field_file",
    "bval": "bval_file",
    "bvec": "bvec_file",
}


class _Inputs(BaseInterfaceInputSpec):
    in_file = traits.Either(
        File(exists=True),
        Directory(exists=True),
        mandatory=True,
        desc="a scan, or the folder of one DICOM series",
    )
    mask_file = File(exists=True, desc="where to fit; the whole scan is corrected")
    mask_labels = traits.List(
        traits.Int, requires=["mask_file"], desc="the mask's values that count (default: all but 0)"
    )
    weights_file = File(exists=True, desc="confidence per voxel, such as a probability map")
    resample = traits.Bool(False, usedefault=True, desc="accept a mask or weights on another grid")
    volume = traits.Int(desc="the volume of a series to fit (default: the b=0 mean, or the mean)")
    method = traits.Enum(DEFAULT, list(METHODS), usedefault=True, desc="see mbfc methods")
    options = traits.Dict(traits.Str, desc="the method's options; see mbfc methods NAME")
    out_file = File(hash_files=False, desc="the result's name (default: NAME_corrected)")
    field_file = File(hash_files=False, desc="the field's name (default: NAME_field)")
    num_threads = traits.Range(low=1, value=1, usedefault=True, nohash=True, desc="threads to use")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Return the hash by which a node knows that its result is current, and what went into it.

        nipype hashes only the files that are named. A result also depends on the slices in a DICOM
        folder, the data file of a header, and so on.
        """
        hashed, hash_value = super().get_hashval(hash_method)
        files = [str(file) for file in self._unnamed_files()]
        if not files:
            return hashed, hash_value
        file_hashes = self._get_sorteddict(files, hash_method=hash_method)
        hashed.append(("unnamed_files", list(zip(files, file_hashes, strict=True))))
        return hashed, sidecars.hash_json([hash_value, file_hashes])

    def _unnamed_files(self) -> list[Path]:
        """Return the files that are read but that no input names. A MapNode gives lists."""
        files = []
        for name in ("in_file", "mask_file", "weights_file"):
            for path in map(Path, _as_list(getattr(self, name))):
                with suppress(MbfcError, OSError):  # The run itself will report it.
                    files += _files_read_with(path)
        for options in _as_list(self.options):
            if options.get("bundle"):
                files += sorted(filter(Path.is_file, Path(options["bundle"]).rglob("*")))
        return files


def _as_list(value: Any) -> list[Any]:
    """Return the values of an input: none, one, or the several over which a MapNode runs."""
    if not isdefined(value):
        return []
    return value if isinstance(value, list) else [value]


def _files_read_with(path: Path) -> list[Path]:
    """Return the other files that decide what an image is."""
    files = files_read(path)
    if path.is_file():
        files += sidecar_files(path)
        bvals = bval_file(path)
        if bvals:
            files.append(bvals)
    return [file for file in files if file != path]


class _Outputs(TraitedSpec):
    out_file = File(exists=True, desc="the scan divided by the field")
    field_file = File(exists=True, desc="the multiplicative field")
    field_strength = traits.Float(desc="standard deviation of the log field in the foreground")
    warnings = traits.List(traits.Str, desc="reasons to look at the result")
    bval_file = File(exists=True, desc="the b-values, if they came from the scan's header")
    bvec_file = File(exists=True, desc="their directions")


class CorrectBiasField(SimpleInterface):
    """Remove the bias field from one scan, and write what ``mbfc correct`` writes.

    Outputs go into the working directory. As is usual in nipype they replace those of an earlier
    run, but never an input.

    Example:
        >>> from pathlib import Path
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.interfaces.nipype import CorrectBiasField
        >>> ramp = np.linspace(80, 120, 12, dtype="float32") * np.ones((12, 12, 1), "float32")
        >>> nib.save(nib.Nifti1Image(ramp, np.eye(4)), "t1.nii")
        >>> outputs = CorrectBiasField(in_file="t1.nii", method="n4").run().outputs
        >>> Path(outputs.out_file).name, Path(outputs.field_file).name
        ('t1_corrected.nii', 't1_field.nii')
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _run_interface(self, runtime: Any) -> Any:
        plan = make_plan(self._request(Path(runtime.cwd)))
        plan.start()
        (job,) = plan.jobs
        with threadpool_limits(self.inputs.num_threads):
            (outcome,) = run_group([job])
        require(not outcome.error, outcome.error)

        warnings = [*outcome.warnings, *outcome.notices, *plan.warnings]
        warnings += [f"{skip.name}: skipped: {skip.reason}" for skip in plan.skipped]
        for message in warnings:
            logging.getLogger("nipype.interface").warning("%s: %s", outcome.name, message)
        for kind, path in job.recorded.items():
            self._results[_OUTPUT_NAMES[kind]] = str(path)
        self._results.update(field_strength=outcome.strength, warnings=warnings)
        return runtime

    def _request(self, folder: Path) -> Request:
        """Turn the inputs into the request of a command that writes into ``folder``."""
        given = {name: value for name, value in self.inputs.get().items() if isdefined(value)}
        scan = Path(given["in_file"])
        outputs = {
            kind: folder / given.get(_OUTPUT_NAMES[kind], _default_name(scan, kind))
            for kind in ("corrected", "field")
        }
        check_format(outputs["corrected"])  # Any other name would be taken for a folder.
        require(not outputs["corrected"].is_dir(), f"{outputs['corrected']}: this is a folder.")
        recipe = Recipe(
            given["method"],
            dict(given.get("options", {})),
            mask_labels=tuple(given.get("mask_labels", ())),
            resample=given["resample"],
            volume=given.get("volume"),
        )
        return Request(
            inputs=[scan],
            outputs=outputs,
            recipe=recipe,
            mask=Path(given["mask_file"]) if "mask_file" in given else None,
            weights=Path(given["weights_file"]) if "weights_file" in given else None,
            overwrite=True,
        )


def _default_name(scan: Path, kind: str) -> Path:
    """Keep the format, unless it takes two files: a node deletes those that it does not know."""
    from_dicom = scan.is_dir() or is_dicom(scan)
    name = Path(output_name(scan, exact=kind == "field", dicom=from_dicom))
    if len(files_of(name)) > 1:
        name = Path(stem_of(name) + ".nii.gz")
    return with_tag(name, kind)
