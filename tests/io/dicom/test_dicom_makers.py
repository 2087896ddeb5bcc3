"""DICOM as real scanners write it: parts, echoes, gradients, tiles and small irregularities."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from builders.dicom import (
    DIRECTIONS,
    LATE,
    VOXELS,
    add_private,
    as_read,
    assert_like_dcm2niix,
    dataset,
    enhanced,
    geometry,
    item,
    rewrite_as_implicit,
    series,
)
from helpers import QUICK, assert_same, cli, load, names_in, refuses, save, succeeds
from monai.transforms import LoadImage

import mbfc
from mbfc.io.formats.dicom.datasets import save_dataset
from mbfc.io.read_write import read_scan

GRADIENTS = np.array([[0, 0, 0], [0.48, -0.6, 0.64], [0.8, 0.36, -0.48]])


def assert_one_field(outputs):
    """Each output is its source over the field of the mean of ``VOXELS`` and ``LATE``."""
    mean = (as_read(VOXELS) + as_read(LATE)) / 2
    source = nib.Nifti1Image(mean, nib.load(next(iter(outputs))).affine)
    field = mbfc.correct(source, "n4", iterations=[5]).field.get_fdata()
    for name, voxels in outputs.items():
        assert_same(load(name), as_read(voxels) / field, 1e-3)


@pytest.mark.parametrize("numbered", [True, False])
def test_classic_echoes_and_parts_share_one_field(numbered):
    for echo, voxels in ((1, VOXELS), (2, LATE)):
        own = {"EchoTime": 5 * echo} | ({"EchoNumbers": echo} if numbered else {})
        series(f"m{echo}_{{}}", voxels, **own)
        series(f"p{echo}_{{}}", voxels, ImageType=["ORIGINAL", "PRIMARY", "P"], **own)
    series("r{}", LATE, ImageType=["ORIGINAL", "PRIMARY", "R"], EchoTime=5)
    assert succeeds("correct", "in", "-o", "out", *QUICK).count("it is a phase image") == 2
    endings = {"": VOXELS, "_e2": LATE, "_real": LATE}
    assert len(names_in("out")) == 3
    assert_one_field({f"out/series4_T1_w{end}.nii.gz": v for end, v in endings.items()})
    with pytest.warns(mbfc.MbfcWarning, match="skipped: it is a phase"):
        results = mbfc.correct_together("in", "n4", iterations=[5])
    for result, ending in zip(results, ("", "_real", "_e2"), strict=True):
        assert_same(result.corrected.dataobj, load(f"out/series4_T1_w{ending}.nii.gz"))
    assert "3 corrected" in succeeds("correct", "in", "-o", "derived", "--dicom", *QUICK)
    derived = read_scan("derived/series4_T1_w_e2").data
    np.testing.assert_allclose(derived, load("out/series4_T1_w_e2.nii.gz"), atol=0.51)


def test_a_real_part_in_a_series_of_its_own_finds_its_magnitude():
    when = {"ProtocolName": "gre", "AcquisitionTime": "101500"}
    series("m{}", **when)
    series("r{}", LATE, SeriesInstanceUID="1.9", ComplexImageComponent="REAL", **when)
    succeeds("correct", "in", "-o", "out", "--field", "fields", *QUICK)
    np.testing.assert_array_equal(*(load(path) for path in Path("fields").glob("*.gz")))


def test_an_enhanced_file_is_split_by_echo_and_part():
    enhanced(
        [VOXELS, LATE, VOXELS // 7, LATE // 3],
        [
            {
                "MREchoSequence": {"EffectiveEchoTime": time},
                "MRImageFrameTypeSequence": {"ComplexImageComponent": part},
            }
            for time, part in ((5, "MAGNITUDE"), (9, "MAGNITUDE"), (5, "PHASE"), (9, "IMAGINARY"))
        ],
    )
    assert "gre_ph.dcm: it is a phase" in succeeds("correct", "in/gre.dcm", "-o", "out", *QUICK)
    endings = {"": VOXELS, "_e2": LATE, "_e2_imaginary": LATE // 3}
    assert_one_field({f"out/gre{ending}.nii.gz": voxels for ending, voxels in endings.items()})
    assert "2 echoes" in succeeds("correct", "in/gre.dcm", "-o", "both.nii", *QUICK)
    assert_same(load("both.nii")[..., 1], load("out/gre_e2.nii.gz"))


def test_other_modalities_and_maps_are_skipped_unless_named():
    series("mr/{}")
    series("pet/{}", Modality="PT", SeriesInstanceUID="1.8")
    series("adc/{}", ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "ADC"], SeriesInstanceUID="1.9")
    series("phase/{}", ComplexImageComponent="PHASE", SeriesInstanceUID="1.7")
    printed = succeeds("correct", "in", "-o", "out", *QUICK)
    assert [path.parent.name for path in Path("out").rglob("*.gz")] == ["mr"]
    assert all(word in printed for word in ("modality is PT", "ImageType ADC", "3 skipped"))
    assert "warning: pet: it is not an MR" in succeeds("correct", "in/pet", "-o", "a.nii", *QUICK)
    refuses("correct", "in/phase", "-o", "b.nii", saying="phase image")
    with pytest.raises(mbfc.MbfcError, match="phase image"):
        mbfc.correct("in/phase")
    with pytest.raises(mbfc.MbfcError, match="phase image"):
        mbfc.correct(LoadImage(reader="PydicomReader")("in/phase"))


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("other", ["B0map", "phase"])
def test_ge_marks_its_parts_in_private_tags(implicit, other):
    def marks(part):
        def edit(ds, _):
            ds.Manufacturer, ds.ImageType = "GE MEDICAL SYSTEMS", ["ORIGINAL", "PRIMARY", "OTHER"]
            add_private(ds, 0x19, "GEMS_ACQU_01", (0x9E, "LO", other))
            add_private(ds, 0x21, "GEMS_RELA_01", (0x4F, "SS", 8))
            add_private(ds, 0x43, "GEMS_PARM_01", (0x2F, "SS", part))

        return edit

    series("a{}", LATE, edit=marks(int(other == "phase")))
    series("b{}", first=9, edit=marks(0))
    if implicit:
        rewrite_as_implicit("in")
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))
    for output in ("out", "out.nii"):
        printed = succeeds("correct", "in", "-o", output, *QUICK)
        assert ("phase" if other == "phase" else "map in Hz") in printed
        assert "warning" not in printed
    assert_same(load("out/series4_T1_w.nii.gz"), load("out.nii"))


def weigh(maker, volume):
    bval, vector = 1000.0 * (volume > 0), GRADIENTS[volume].tolist()

    def edit(ds, _):
        ds.update({"Manufacturer": maker, "PatientPosition": "HFS", "ScanningSequence": "EP"})
        ds.update({"InPlanePhaseEncodingDirection": "COL", "AcquisitionNumber": volume + 1})
        if maker == "SIEMENS":
            add_private(
                ds, 0x19, "SIEMENS MR HEADER", (0x0C, "IS", int(bval)), (0x0E, "FD", vector)
            )
        elif maker == "UIH":
            add_private(ds, 0x65, "Image Private Header", (0x09, "FD", bval), (0x37, "FD", vector))
        elif maker == "Philips":
            ds.update({"DiffusionBValue": bval, "DiffusionGradientOrientation": vector})
            add_private(ds, 0x2001, "Philips Imaging DD 001", (0x03, "FL", bval))
            parts = ((0xB0 + axis, "FL", value) for axis, value in enumerate(vector))
            add_private(ds, 0x2005, "Philips MR Imaging DD 001", *parts)
        else:
            add_private(
                ds, 0x19, "GEMS_ACQU_01", *((0xBB + n, "DS", v) for n, v in enumerate(vector))
            )
            add_private(ds, 0x43, "GEMS_PARM_01", (0x39, "IS", [int(bval), 8, 0, 0]))

    return edit


@pytest.mark.parametrize("maker", ["SIEMENS", "Philips", "GE MEDICAL SYSTEMS", "UIH"])
@pytest.mark.parametrize("plane", ["oblique", "sagittal"])
def test_gradient_tables_are_those_of_dcm2niix(maker, plane):
    for volume, voxels in enumerate((VOXELS, LATE, LATE // 2)):
        series(f"{volume}_{{}}", voxels, 8 * volume + 1, weigh(maker, volume), DIRECTIONS[plane])
    assert_like_dcm2niix("in")
    if plane == "sagittal":
        rewrite_as_implicit("in")
    succeeds("correct", "in", "-o", "out.nii", *QUICK)
    for ending in ("bval", "bvec"):
        expected = np.loadtxt(f"converted/ref.{ending}")
        np.testing.assert_allclose(np.loadtxt(f"out.{ending}"), expected, atol=1e-4)


def test_tables_go_with_every_output_and_are_guarded_like_it():
    nested = [{"DiffusionGradientOrientation": vector.tolist()} for vector in GRADIENTS]
    enhanced(
        [VOXELS, LATE, LATE],
        [
            {
                "MRDiffusionSequence": {
                    "DiffusionBValue": 700.0 * index,
                    "DiffusionGradientDirectionSequence": [item(**direction)],
                }
            }
            for index, direction in enumerate(nested)
        ],
    )
    expected = (GRADIENTS @ DIRECTIONS["oblique"].T * [1, -1, 1]).T
    succeeds("correct", "in", "-o", "out", "--field", "out", *QUICK)
    succeeds("apply", "in", "--field", "out/gre_field.nii.gz", "-o", "applied.mgz")
    succeeds("correct", "in", "-o", "keyed.nrrd", *QUICK)
    succeeds("correct", "keyed.nrrd", "-o", "again.nii", *QUICK)
    for stem in ("out/gre", "applied", "again"):
        assert Path(f"{stem}.bval").read_text() == "0 700 1400\n"
        np.testing.assert_allclose(np.loadtxt(f"{stem}.bvec"), expected, atol=1e-5)
    in_python = mbfc.correct("in", "n4", iterations=[5]).corrected
    np.testing.assert_allclose(in_python.extra["bvecs"], expected, atol=1e-5)
    Path("out/gre.bvec").unlink()
    assert "1 corrected" in succeeds("correct", "in", "-o", "out", "--field", "out", *QUICK)
    refuses("correct", "in", "-o", "applied.nii", saying="applied.bval: it exists")


@pytest.mark.parametrize("implicit", [False, True])
def test_united_imagings_grid_is_unpacked(implicit):
    tiles = np.concatenate([VOXELS[:5], 0 * VOXELS[:1]]).reshape(2, 3, *VOXELS.shape[1:])
    ds = dataset(
        np.block([list(row) for row in tiles]),
        Manufacturer="UIH",
        ImageType=["ORIGINAL", "PRIMARY", "M", "VFRAME"],
        SpacingBetweenSlices=5,
        **geometry(0),
    )
    del ds.ImagePositionPatient
    places = [item(ImagePositionPatient=geometry(n)["ImagePositionPatient"]) for n in range(5)]
    add_private(ds, 0x65, "Image Private Header", (0x50, "DS", 5), (0x51, "SQ", places))
    series("plain/{}", VOXELS[:5])
    Path("grid").mkdir()
    save_dataset(ds, Path("grid/a.dcm"))
    if implicit:
        rewrite_as_implicit("grid")
    np.testing.assert_array_equal(read_scan("grid").data, read_scan("in").data)
    np.testing.assert_allclose(read_scan("grid").affine, read_scan("in").affine, atol=1e-4)


def test_rounding_in_the_cosines_does_not_split_a_series_but_another_plane_does():
    def tilt(ds, index):
        sine = 0.125 + 2e-6 * (-1) ** index
        ds.ImageOrientationPatient = [0.9921567, f"{sine:.7f}", 0, f"{-sine:.7f}", 0.9921567, 0]

    series("{}", edit=tilt, axes=np.eye(3))
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))
    series("other{}", axes=DIRECTIONS["sagittal"])
    assert "2 corrected" in succeeds("correct", "in", "-o", "out", *QUICK)


@pytest.mark.parametrize("name", ["{}.img", "{}.IMG", "{}.nii", "{}.png", "{}_mask.hdr"])
def test_content_decides_what_is_dicom(name):
    series(name)
    succeeds("correct", "in", "-o", "out", *QUICK)
    succeeds("correct", f"in/{name.format(3)}", "-o", "out", *QUICK)
    assert len(list(Path("out").glob("*.nii.gz"))) == 2
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))
    if name.endswith("nii"):
        refuses("correct", "in", "-o", "in/3.nii", "--overwrite", saying="is an input")


def test_files_without_a_preamble_are_dicom_too():
    series("{}.img")
    for path in Path("in").iterdir():
        path.write_bytes(path.read_bytes()[132:])
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


def test_objects_without_pixels_are_passed_over_but_a_cut_slice_is_not():
    series("IM_{}")
    for index, kind in enumerate(("1.3.46.670589.11.0.0.12.2", pydicom.uid.MRSpectroscopyStorage)):
        ds = dataset(VOXELS[0], SOPClassUID=kind, SeriesInstanceUID=["1.2.3.4", ""][index])
        del ds.PixelData
        save_dataset(ds, Path(f"in/XX_{index}"))
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))
    Path("in/IM_7").write_bytes(Path("in/IM_7").read_bytes()[: -VOXELS[0].nbytes - 12])
    status, printed = cli("correct", "in", "-o", "out", *QUICK)
    assert (status, names_in("out"), "IM_7" in printed) == (1, [], True)


def test_late_instance_numbers_warn_only_with_the_scanners_own_count():
    series("{}", first=101, ImagesInAcquisition=8)
    assert not read_scan("in").warnings
    Path("in/0").unlink()
    assert "7 of 8 images" in read_scan("in").warnings[0]


@pytest.mark.parametrize("acquisition", ["2D", "3D"])
def test_frames_without_a_position_are_written_as_they_lay(acquisition):
    series(
        "{}", LATE, edit=lambda ds, _: ds.pop("ImagePositionPatient"), MRAcquisitionType=acquisition
    )
    succeeds("correct", "in", "-o", "out", "--dicom", "--field", "fields", *QUICK)
    field = load("fields/series4_T1_w.nii.gz").T
    for path in Path("out/series4_T1_w").iterdir():
        ds = pydicom.dcmread(path)
        index = ds.InstanceNumber - 1
        np.testing.assert_allclose(
            ds.pixel_array * ds.RescaleSlope, LATE[index] / field[index], atol=0.51
        )


def test_rgb_with_equal_channels_is_grey():
    grey = (VOXELS // 20).astype("u1")

    def as_rgb(ds, index):
        ds.update(
            {"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB", "PlanarConfiguration": 0}
        )
        ds.update({"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7})
        ds.PixelData = np.stack([grey[index]] * 3, -1).tobytes()

    series("{}", edit=as_rgb)
    np.testing.assert_array_equal(read_scan("in").data, as_read(grey))
    succeeds("correct", "in", "-o", "out", "--dicom", *QUICK)
    assert read_scan("out").data.shape == as_read(grey).shape


def test_a_derived_folder_never_replaces_another_input():
    series("{}")
    succeeds("correct", "in", "-o", "out", "--dicom", *QUICK)
    scan = read_scan("in")
    save("out/series4_T1_w/mask.nii", scan.data > 0, scan.affine)
    words = ("correct", "in", "-o", "out", "--dicom", "--overwrite")
    refuses(*words, "--mask", "out/series4_T1_w/mask.nii", saying="holds the input")
