"""Bias-field correction as a nipype interface."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from mbfc.cohort.jobs import Recipe
from mbfc.cohort.plan import Request, make_plan
from mbfc.cohort.running import run_group
from mbfc.errors import require
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.names import files_of, output_name, stem_of, with_tag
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
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _run_interface(self, runtime: Any) -> Any:
        plan = make_plan(self._request(Path(runtime.cwd)))
        with threadpool_limits(self.inputs.num_threads):
            (outcome,) = run_group(plan.jobs)
        require(not outcome.error, outcome.error)
        skips = (f"{skip.name}: skipped: {skip.reason}" for skip in plan.skips)
        notes = [note.removeprefix("mbfc: warning: ") for note in plan.notes]
        warnings = [*outcome.warnings, *notes, *skips]
        for message in warnings:
            logging.getLogger("nipype.interface").warning("%s: %s", outcome.name, message)
        for kind, path in plan.jobs[0].recorded.items():
            self._results["out_file" if kind == "corrected" else f"{kind}_file"] = str(path)
        self._results.update(field_strength=outcome.strength, warnings=warnings)
        return runtime

    def _request(self, folder: Path) -> Request:
        given = {name: value for name, value in self.inputs.get().items() if isdefined(value)}
        scan = Path(given["in_file"])
        outputs = {
            kind: folder / given.get(name, _default_name(scan, kind))
            for kind, name in (("corrected", "out_file"), ("field", "field_file"))
        }
        check_format(outputs["corrected"])  # Any other name would be taken for a folder.
        require(not outputs["corrected"].is_dir(), f"{outputs['corrected']}: this is a folder.")
        guides = {k: Path(given[f"{k}_file"]) for k in ("mask", "weights") if f"{k}_file" in given}
        recipe = Recipe(
            given["method"],
            dict(given.get("options", {})),
            tuple(given.get("mask_labels", ())),
            given["resample"],
            given.get("volume"),
        )
        return Request(inputs=[scan], outputs=outputs, guides=guides, recipe=recipe, overwrite=True)


def _default_name(scan: Path, kind: str) -> Path:
    """Keep the format, unless it takes two files: a node deletes those that it does not know."""
    name = Path(output_name(scan, exact=kind == "field", dicom=scan.is_dir() or is_dicom(scan)))
    return with_tag(name if len(files_of(name)) == 1 else Path(stem_of(name) + ".nii.gz"), kind)
