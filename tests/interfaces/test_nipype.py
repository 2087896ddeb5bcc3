"""The nipype interface, in real workflows."""

import os
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from builders.dicom import classic
from helpers import QUICK, SMALL, assert_same, contents, load, quick_field, save, succeeds
from pydicom import dcmread

os.environ["NIPYPE_NO_ET"] = "1"  # nipype would otherwise ask a server for updates.

from nipype import MapNode, Node, Workflow
from nipype.interfaces.io import DataSink

from mbfc import MbfcError
from mbfc.interfaces.nipype import CorrectBiasField

N4 = {"method": "n4", "options": {"iterations": [5]}}


def test_the_traits_are_those_that_are_promised():
    """Add to these freely. What is here may never be removed or renamed."""
    assert set(CorrectBiasField().inputs.get()) == {
        *("in_file", "mask_file", "mask_labels", "weights_file", "resample", "volume", "method"),
        *("options", "out_file", "field_file", "num_threads"),
    }
    assert set(CorrectBiasField.output_spec().get()) == {
        *("out_file", "field_file", "field_strength", "warnings", "bval_file", "bvec_file")
    }


@pytest.mark.parametrize(
    ("inputs", "flags"),
    [
        ({}, ()),
        (
            {**N4, "mask_file": "labels.nii", "mask_labels": [1, 2], "volume": 1},
            (*QUICK, "--mask", "labels.nii", "--mask-labels", 1, 2, "--volume", 1),
        ),
        (
            {**N4, "weights_file": "coarse.nii", "resample": True},
            (*QUICK, "--weights", "coarse.nii", "--resample"),
        ),
    ],
    ids=["default", "mask", "weights"],
)
def test_it_writes_what_the_command_writes(inputs, flags):
    save("in/a.nii.gz", np.stack([SMALL.image[::-1], SMALL.image], -1))
    save("labels.nii", SMALL.labels)
    save("coarse.nii", SMALL.labels[:18] / 3)
    outputs = CorrectBiasField(in_file="in/a.nii.gz", **inputs).run().outputs
    printed = succeeds("correct", "in/a.nii.gz", "-o", "b.nii", "--field", "f.nii", *flags)
    assert outputs.out_file == str(Path("a_corrected.nii.gz").absolute())
    assert_same(load(outputs.out_file), load("b.nii"))
    assert_same(load(outputs.field_file), load("f.nii"))
    assert f"{outputs.field_strength:.1%}" in printed


@pytest.mark.slow
def test_a_map_node_runs_in_the_multiprocess_plugin_and_is_cached():
    images = [SMALL.clean * SMALL.field**power for power in (1, 2, 3)]
    scans = [str(Path(save(f"{n}/t1.nii", image)).absolute()) for n, image in enumerate(images)]

    def run_workflow():
        correct = MapNode(CorrectBiasField(**N4), iterfield="in_file", name="correct")
        correct.inputs.in_file = scans
        sink = Node(DataSink(base_directory=str(Path("sink").absolute())), name="sink")
        workflow = Workflow("study", base_dir=str(Path("work").absolute()))
        workflow.config["execution"]["poll_sleep_duration"] = 0.05
        workflow.connect([(correct, sink, [("out_file", "scans"), ("field_file", "fields")])])
        workflow.run("MultiProc", {"n_procs": 2})
        return {path: path.stat().st_mtime_ns for path in Path("work").rglob("*.nii")}

    written = run_workflow()
    for n, image in enumerate(images):
        field = quick_field(image)
        assert_same(load(f"sink/fields/_correct{n}/t1_field.nii"), field)
        assert_same(load(f"sink/scans/_correct{n}/t1_corrected.nii"), image / field)
    assert len(written) == 6
    assert run_workflow() == written


def test_dicom_and_detached_headers_come_out_of_a_node_whole():
    classic("series")
    sitk.WriteImage(sitk.ReadImage(save("a.nii", SMALL.image)), "a.mhd")
    for number, name in enumerate(["series", "a.mhd"]):
        interface = CorrectBiasField(in_file=str(Path(name).absolute()), **N4)
        outputs = Node(interface, name=f"node{number}", base_dir="work").run().outputs
        succeeds("correct", name, "-o", f"{number}.nii", *QUICK)
        assert_same(load(outputs.out_file), load(f"{number}.nii"))


def run_node(path, mapped):
    """Run a node in the same working directory as before, and return the field's strength."""
    path = str(Path(path).absolute())
    if mapped:
        node = MapNode(CorrectBiasField(**N4), "in_file", name="correct", base_dir="work")
        node.inputs.in_file = [path]
        return node.run().outputs.field_strength[0]
    interface = CorrectBiasField(in_file=path, **N4)
    return Node(interface, name="correct", base_dir="work").run().outputs.field_strength


@pytest.mark.parametrize("mapped", [False, True], ids=["Node", "MapNode"])
def test_a_node_runs_again_when_the_files_in_its_dicom_folder_change(mapped):
    classic("series")
    before = run_node("series", mapped)
    (result,) = Path("work").rglob("series_corrected.nii.gz")
    written = result.stat().st_mtime_ns
    assert (run_node("series", mapped), result.stat().st_mtime_ns) == (before, written)
    slices = sorted(Path("series").iterdir(), key=lambda path: dcmread(path).InstanceNumber)
    slices[-1].unlink()
    shape = load(result).shape
    run_node("series", mapped)
    assert load(result).shape != shape


@pytest.mark.parametrize("changed", ["a.raw", "a.bval", "a.json"])
def test_a_files_companions_count_in_the_hash(changed):
    sitk.WriteImage(sitk.ReadImage(save("b.nii", SMALL.image)), "a.mhd")
    inputs = CorrectBiasField(in_file="a.mhd").inputs
    before = inputs.get_hashval("content")[1]
    Path(changed).write_text("0")
    assert inputs.get_hashval("content")[1] != before


def test_a_gradient_table_from_the_header_is_an_output():
    image = sitk.ReadImage(save("a.nii", SMALL.image))
    series = sitk.Compose(image, image * 0.5)
    keys = {"b-value": "1000", "gradient_0000": "0 0 0", "gradient_0001": "1 0 0"}
    for key, value in {"modality": "DWMRI", **{f"DWMRI_{k}": v for k, v in keys.items()}}.items():
        series.SetMetaData(key, value)
    sitk.WriteImage(series, "dwi.nrrd")
    outputs = CorrectBiasField(in_file="dwi.nrrd", out_file="dwi.nii", **N4).run().outputs
    assert np.loadtxt(outputs.bval_file).tolist() == [0, 1000]
    assert np.loadtxt(outputs.bvec_file).shape == (3, 2)


def test_the_outputs_can_be_named():
    save("a.nii", SMALL.image)
    names = {"out_file": "b.nrrd", "field_file": "f.mha"}
    outputs = CorrectBiasField(in_file="a.nii", **names, **N4).run().outputs
    assert (Path(outputs.out_file).name, Path(outputs.field_file).name) == tuple(names.values())


def test_warnings_are_an_output():
    save("a.nii", np.where(SMALL.labels == 3, np.nan, SMALL.image))
    outputs = CorrectBiasField(in_file="a.nii", **N4).run().outputs
    assert "not finite" in " ".join(outputs.warnings)


@pytest.mark.parametrize(
    ("inputs", "saying"),
    [
        ({"in_file": "damaged.nii"}, "damaged.nii: "),
        ({"out_file": "a.nii"}, "this is an input"),
        ({"out_file": "result"}, "cannot write this format"),
        ({"options": {"speed": 1}}, "no option 'speed'"),
    ],
)
def test_bad_input_raises_and_leaves_nothing(inputs, saying):
    save("a.nii", SMALL.image)
    Path("damaged.nii").write_text("damaged")
    before = contents(".")
    with pytest.raises(MbfcError, match=saying):
        CorrectBiasField(**{"in_file": "a.nii", **inputs}).run()
    assert contents(".") == before


def test_without_nipype_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "nipype", None)
    monkeypatch.delitem(sys.modules, "mbfc.interfaces.nipype")
    with pytest.raises(ImportError, match="pip install nipype"):
        import_module("mbfc.interfaces.nipype")
