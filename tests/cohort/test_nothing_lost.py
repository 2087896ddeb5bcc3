"""Inputs are never overwritten, and what a header says reaches the output."""

import gzip
import re
import struct
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from builders.parrec import parrec
from helpers import (
    AFFINE,
    QUICK,
    SMALL,
    assert_same,
    load,
    quick_field,
    refuses,
    save,
    succeeds,
    turned,
)
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import mbfc
from mbfc.io import gradient_keys, gradients
from mbfc.io.read_write import read_scan
from mbfc.transforms import LoadScand, SaveScand

IMAGE = SMALL.image
SERIES = np.stack([IMAGE[::-1] / 2, IMAGE, IMAGE[::-1] / 3], -1)


def itk_voxels(path):
    image = sitk.ReadImage(str(path))
    values = sitk.GetArrayFromImage(image).T
    return np.moveaxis(values, 0, -1) if values.ndim > image.GetDimension() else values


def detached(path, value, files):
    """Write a header whose data file is ``value``, and spread the voxels over ``files``."""
    Path(path).parent.mkdir(exist_ok=True)
    sitk.WriteImage(sitk.GetImageFromArray(IMAGE.T), f"plain{Path(path).suffix}")
    Path(path).write_text(Path(f"plain{Path(path).suffix}").read_text().replace("plain.raw", value))
    for name, part in zip(files, np.split(IMAGE.T, len(files)), strict=True):
        pack = gzip.compress if name.endswith(".gz") else bytes
        Path(path).with_name(name).write_bytes(pack(part.tobytes()))
    return path


SLICES = [f"b{number}.raw" for number in range(1, 17)]
LAYOUTS = {
    "one": ("b3.raw", ["b3.raw"]),
    "pattern": ("b%d.raw 1 16 1", SLICES),
    "list": ("\n".join(["LIST", *SLICES]), SLICES),
}


@pytest.mark.parametrize("ending", [".mhd", ".nhdr", ".mha", ".nrrd"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_route_overwrites_a_data_file(ending, layout):
    kind = {".mha": ".mhd", ".nrrd": ".nhdr"}.get(ending, ending)
    source = Path(detached("a" + kind, *LAYOUTS[layout])).rename("a" + ending)
    np.testing.assert_array_equal(read_scan(source).data, IMAGE)
    save("other.nii", IMAGE)
    for words in (
        ("correct", source, "-o", "b3.mhd", "--overwrite"),
        ("correct", "other.nii", "--mask", source, "-o", "c.nii", "--field", "b3.nhdr"),
        ("apply", source, "--field", "other.nii", "-o", "b3.nhdr", "--overwrite"),
        ("simulate", source, "-o", "b3.mhd", "--overwrite"),
        ("ants", "-i", source, "-o", "b3.mhd"),
    ):
        refuses(*words, saying="b3.raw: this is an input")


def test_a_bundle_does_not_overwrite_a_data_file():
    detached("in/a.mhd", "../out/a.raw", ["a.raw"])
    Path("out").mkdir()
    Path("in/a.raw").rename("out/a.raw")
    with pytest.raises(mbfc.MbfcError, match="is an input"):
        mbfc.bundles.inputs("in", "out", True)
    with pytest.raises(mbfc.MbfcError, match="is an input"):
        SaveScand("scan", "out", overwrite=True)(LoadScand("scan")({"scan": "in/a.mhd"}))


def test_the_drop_in_may_still_work_in_place():
    detached("a.mhd", *LAYOUTS["one"])
    succeeds("ants", "-i", "a.mhd", "-o", "b.mhd", "-s", 2, "-c", "[3]")
    succeeds("ants", "-i", "a.mhd", "-o", "a.mhd", "-s", 2, "-c", "[3]")
    np.testing.assert_array_equal(itk_voxels("a.mhd"), itk_voxels("b.mhd"))


@pytest.mark.parametrize(
    ("name", "value", "files"),
    [("a.nhdr", *LAYOUTS["list"]), ("a.mhd", *LAYOUTS["pattern"]), ("a.mhd", "b", ["b.gz"])],
)
def test_a_changed_data_file_is_redone_and_a_missing_one_named(name, value, files):
    detached(f"in/{name}", value, files)
    succeeds("correct", "in", "-o", "out", *QUICK)
    assert "1 already" in succeeds("correct", "in", "-o", "out", *QUICK)
    last = Path("in", files[-1])
    last.write_bytes(
        Path("in/b8.raw").read_bytes() if len(files) > 1 else gzip.compress(IMAGE.tobytes())
    )
    assert "1 corrected" in succeeds("correct", "in", "-o", "out", *QUICK)
    last.unlink()
    refuses(
        "correct", f"in/{name}", "-o", "c.nii", saying=[last.name.removesuffix(".gz"), "missing"]
    )


@pytest.mark.parametrize(
    "name", ["50% v2.mhd", "%s%n.mhd", "5%d.nhdr", "LIST 2.nhdr", " a.mhd", "p%s/a.mhd", "A.MHD"]
)
def test_any_name_can_be_read_again(name):
    save("one.nii", np.ones_like(IMAGE))
    succeeds("apply", save("in.nii", IMAGE), "--field", "one.nii", "-o", name)
    np.testing.assert_array_equal(read_scan(name).data, IMAGE)
    if name.islower() or name.endswith("hdr"):
        np.testing.assert_array_equal(itk_voxels(name), IMAGE)


def test_metaimage_is_read_as_itk_reads_it():
    fields = "ObjectType = Image\nNDims = 3\nDimSize = 24 20 16\nElementType = MET_SHORT\n"
    stored = IMAGE.T.astype(">i2").tobytes()
    little = IMAGE.T.astype("<i2").tobytes()
    for lines, content in (
        ("ElementByteOrderMSB = True\nHeaderSize = 3", b"abc" + stored),
        ("BinaryDataByteOrderMSB = True\nHeaderSize = -1", b"abcde" + stored),
        ("CompressedData = True", zlib.compress(little)),
        ("BinaryData = False", " ".join(map(str, IMAGE.T.astype(int).flat)).encode() + b" "),
    ):
        Path("a.mhd").write_text(f"{fields}{lines}\nElementDataFile = a.dat\n")
        Path("a.dat").write_bytes(content)
        np.testing.assert_array_equal(read_scan("a.mhd").data, itk_voxels("a.mhd"))
        np.testing.assert_array_equal(read_scan("a.mhd").data, IMAGE.astype(int))


def nrrd(path, *lines, space="left-posterior-superior", data=SERIES):
    header = [
        *("NRRD0005", f"type: {'float' if data.dtype == 'f' else 'uchar'}", "dimension: 4"),
        *(f"space: {space}", f"sizes: {' '.join(map(str, data.shape))}", "endian: little"),
        *("space directions: (4,0,0) (0,4,0) (0,0,4) none", "kinds: space space space list"),
        *("encoding: raw", "space origin: (1,2,3)", *lines, "\n"),
    ]
    Path(path).write_bytes("\n".join(header).encode() + data.tobytes("F"))
    return path


TABLE = [
    "modality:=DWMRI",
    "DWMRI_b-value:=2000",
    *(f"DWMRI_gradient_000{n}:={g}" for n, g in enumerate(["1 0 0", "0 0 0", "0 0.5 0.5"])),
]
FRAME = "measurement frame: (0.6,0.8,0) (-0.8,0.6,0) (0,0,1)"


def world_gradients(path):
    """The b-values and LPS directions of a NRRD or MetaImage that mbfc wrote."""
    text = Path(path).read_bytes().partition(b"\n\n")[0].decode("latin-1")

    def numbers(key):
        lines = re.findall(rf"^{key}[ :=]+(.*)", text, re.M)
        return np.array([re.findall(r"[-\d.e]+", line) for line in lines], float)

    assert "space: right" not in text
    frame = numbers("measurement frame").reshape(-1, 3)
    vectors = numbers(r"DWMRI_gradient_\d+") @ (frame if len(frame) else np.eye(3))
    return numbers("DWMRI_b-value")[0] * (vectors**2).sum(1), gradients.unit_vectors(vectors)


@pytest.mark.parametrize(
    ("space", "frame", "first"),
    [
        ("left-posterior-superior", [FRAME], [0.6, 0.8, 0]),
        ("right-anterior-superior", [FRAME], [-0.6, -0.8, 0]),
        ("RAS", [], [-1, 0, 0]),
    ],
)
def test_a_diffusion_nrrd_keeps_its_gradients_and_is_fitted_on_b0(space, frame, first):
    nrrd("dwi.nrrd", *frame, *TABLE, space=space)
    field = quick_field(IMAGE, read_scan("dwi.nrrd").affine)[..., None]
    for name in ("a.nrrd", "b.nhdr", "c.mhd"):
        succeeds("correct", "dwi.nrrd", "-o", name, *QUICK)
        assert_same(itk_voxels(name), SERIES / field)
        bvals, directions = world_gradients(name)
        np.testing.assert_allclose(bvals, [2000, 0, 1000], atol=1e-3)
        np.testing.assert_allclose(directions[0], first, atol=1e-6)
    succeeds("correct", "dwi.nrrd", "-o", "d.nii", *QUICK)
    assert Path("d.bval").read_text() == "2000 0 1000\n"
    stored = [-0.6, 0.8, 0] if frame else [-1, 0, 0]  # The axes are right-handed, so FSL flips x.
    np.testing.assert_allclose(np.loadtxt("d.bvec")[:, 0], stored)
    SaveScand("scan", "out")(LoadScand("scan")({"scan": "dwi.nrrd"}))
    np.testing.assert_allclose(world_gradients("out/dwi.nrrd")[1][0], first, atol=1e-6)


def test_repeats_and_b_matrices_are_read_and_a_short_table_refused():
    keys = ["DWMRI_b-value:=800", "DWMRI_B-matrix_0000:=0 0 0 0 0 0", "DWMRI_NEX_0000:=2"]
    scan = read_scan(nrrd("a.nrrd", *keys, "DWMRI_B-matrix_0002:=0 0 0 1 0 0"))
    assert (scan.bvals.tolist(), abs(scan.bvecs[2]).tolist()) == ([0, 0, 800], [0, 1, 0])
    refuses("correct", nrrd("b.nrrd", *keys), "-o", "c.nrrd", saying=["b.nrrd", "2 gradients"])


@given(st.lists(st.tuples(st.integers(1, 4000), st.integers(1, 999)), min_size=1, max_size=5))
def test_gradients_survive_nrrds_keys(volumes):
    bvals = np.array([0, *(bval for bval, _ in volumes)], float)
    vectors = [np.zeros(3), *(np.random.default_rng(seed).normal(size=3) for _, seed in volumes)]
    bvecs = gradients.unit_vectors(np.array(vectors))
    found = gradient_keys.from_keys(gradient_keys.to_keys(bvals, bvecs), len(bvals), frame=None)
    np.testing.assert_allclose(found[0], bvals, rtol=1e-6)
    np.testing.assert_allclose(found[1], bvecs, atol=1e-6)


def test_a_diffusion_parrec_is_fitted_on_b0_and_gets_its_tables():
    source = parrec("DTI")
    succeeds("correct", "in", "-o", "out", "--field", "fields", *QUICK)
    bvals, bvecs = source.header.get_bvals_bvecs()
    unweighted = source.get_fdata()[..., bvals == 0]
    assert_same(load("fields/a.nii.gz"), quick_field(unweighted, source.affine), 1e-4)
    np.testing.assert_array_equal(np.loadtxt("out/a.bval"), bvals)
    flip = [-np.sign(np.linalg.det(source.affine)), 1, 1]
    axes = source.affine[:3, :3] / source.header.get_zooms()[:3]
    # nibabel leaves out the angulation, which is about 2 degrees here.
    assert abs(axes).max(0).min() > 0.999
    np.testing.assert_allclose(np.loadtxt("out/a.bvec").T, bvecs * flip, atol=0.04)


def in_units(space, factor, time="sec", step=2.5):
    image = nib.Nifti1Image(SERIES, np.diag([factor] * 3 + [1]) @ turned())
    image.header.set_xyzt_units(space, time)
    image.header["pixdim"][4] = step
    nib.save(image, "in.nii")
    return image


@pytest.mark.parametrize("ending", [".nrrd", ".nhdr", ".mha", ".mgz", ".mnc", ".tif"])
@pytest.mark.parametrize("stated", [("micron", 1e3, "msec", 2500), ("meter", 1e-3)])
def test_units_and_the_time_step_are_converted(ending, stated):
    in_units(*stated)
    succeeds("correct", "in.nii", "-o", "mid" + ending, *QUICK)
    succeeds("correct", "mid" + ending, "-o", "back.nii", *QUICK)
    back = nib.load("back.nii")
    assert back.header.get_xyzt_units() == ("mm", "sec")
    np.testing.assert_allclose(back.header.get_zooms(), [4, 4, 4, 2.5], rtol=1e-5)
    if ending != ".tif":
        np.testing.assert_allclose(back.affine, turned(), atol=1e-3)
    if ending in (".nrrd", ".nhdr", ".mha"):
        assert_same(sitk.ReadImage("mid" + ending).GetSpacing()[:3], [4, 4, 4])


def test_nifti_keeps_its_own_unit_and_takes_masks_in_either():
    image = in_units("micron", 1e3)
    for index, affine in enumerate((image.affine, turned())):
        save("mask.nii", SMALL.mask, affine)
        succeeds("correct", "in.nii", "-o", f"{index}.nii", "--mask", "mask.nii", *QUICK)
        assert nib.load(f"{index}.nii").header == nib.load("in.nii").header
    assert_same(load("0.nii"), load("1.nii"))


def test_a_nrrd_in_microns_of_three_bytes_a_voxel_is_a_series_in_millimetres():
    units = ('space units: "um" "um" "um"', "spacings: nan nan nan 40", 'units: "" "" "" "ms"')
    succeeds(
        "correct", nrrd("a.nrrd", *units, data=(SERIES / 5).astype("u1")), "-o", "b.nii", *QUICK
    )
    assert_same(nib.load("b.nii").header.get_zooms(), [0.004, 0.004, 0.004, 0.04])
    assert_same(nib.load("b.nii").affine[:3, 3], [-0.001, -0.002, 0.003])


def test_metaimage_may_state_its_unit():
    path = Path(detached("a.mhd", *LAYOUTS["one"]))
    path.write_text(path.read_text().replace("DimSize", "DistanceUnits = cm\nDimSize"))
    succeeds("correct", path, "-o", "b.mha", *QUICK)
    assert read_scan("b.mha").affine.diagonal().tolist() == [-10, -10, 10, 1]


@pytest.mark.parametrize("name", ["a.mgz", "a.mgh"])
def test_mgh_keeps_its_tags(name):
    tag = struct.pack(">iq", 3, 12) + b"mri_convert\0"
    Path("in.mgz").write_bytes(gzip.compress(nib.MGHImage(IMAGE, AFFINE).to_bytes() + tag))
    succeeds("correct", "in.mgz", "-o", name, *QUICK)
    with nib.openers.ImageOpener(name) as stream:
        assert stream.read()[284 + IMAGE.nbytes + 20 :] == tag


STACK = np.stack([SERIES, 2 * SERIES], -1).astype(np.uint16)  # X, Y, Z, T, C.


def write_tiff(flavour, axes, data, **arguments):
    if flavour == "ome":
        notes = {"PhysicalSizeX": 500, "PhysicalSizeY": 600, "PhysicalSizeZ": 2000}
        notes |= {"TimeIncrement": 30, "TimeIncrementUnit": "ms"}
    else:
        notes = {"spacing": 2000, "unit": "micron", "finterval": 0.03}
    tifffile.imwrite(
        "in.tif",
        data,
        **{flavour: True},
        resolution=(1 / 500, 1 / 600),
        metadata={"axes": axes, **notes},
        **arguments,
    )


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
@pytest.mark.parametrize("axes", ["TZCYX", "ZCYX", "TZYX", "ZYX", "CYX", "YX"])
def test_a_tiff_keeps_its_axes_and_size(flavour, axes):
    picks = tuple(slice(None) if axis in axes else 8 * (axis == "Z") for axis in "XYZTC")
    present = [axis for axis in "XYZTC" if axis in axes]
    stored = STACK[picks].transpose([present.index(axis) for axis in axes])
    write_tiff(flavour, axes, stored, compression="zlib" if flavour == "ome" else None)
    succeeds("correct", "in.tif", "-o", "out.tif", "--field", "field.tif", *QUICK)
    succeeds("apply", "in.tif", "--field", "field.tif", "-o", "out.nii")
    result = nib.load("out.nii")
    assert_same(result.header.get_zooms()[:2], [0.5, 0.6])
    assert result.shape[:3] == (24, 20, 16 if "Z" in axes else 1)[: len(result.shape)]
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.series[0].kind) == (axes, flavour)
        values = file.asarray().transpose([axes.index(axis) for axis in present])
    assert_same(values, load("out.nii").squeeze())
    field = read_scan("field.tif").data.squeeze()
    assert_same((values.T * field.T).T, STACK[picks])
    again = read_scan("out.tif")
    assert_same(again.affine.diagonal(), [-0.5, -0.6, 2, 1])
    assert again.step_s == (0.03 if "T" in axes else None)


def test_a_plain_mask_fits_a_tiff_with_a_size():
    write_tiff("imagej", "ZYX", IMAGE.T)
    tifffile.imwrite("mask.tif", SMALL.mask.T.astype("u1"))
    succeeds(
        "correct", "in.tif", "-o", "a.tif", "--mask", "mask.tif", "--save-mask", "b.tif", *QUICK
    )
    np.testing.assert_array_equal(tifffile.imread("b.tif"), SMALL.mask.T)


def test_imagej_with_a_codec_that_tifffile_lacks():
    pages = [
        Image.fromarray(page) for page in STACK[..., 1, :].transpose(2, 3, 1, 0).reshape(-1, 20, 24)
    ]
    text = "ImageJ=1.53\nimages=32\nchannels=2\nslices=16\nhyperstack=true\n"
    pages[0].save(
        "a.tif", append_images=pages[1:], save_all=True, compression="tiff_lzw", description=text
    )
    np.testing.assert_array_equal(read_scan("a.tif").data, STACK[..., 1, :])


def test_grey_in_colour_channels_is_read_as_grey():
    grey = (IMAGE / 5).astype(np.uint8)
    for name, mode in (
        ("a.bmp", "L"),
        ("b.png", "RGBA"),
        ("c.tif", "RGB"),
        ("d.png", "LA"),
        ("e.png", "P"),
    ):
        Image.fromarray(grey[..., 8].T).convert(mode).save(name)
        np.testing.assert_array_equal(read_scan(name).data, grey[..., 8])
    succeeds("ants", "-d", 2, "-i", "b.png", "-o", "ants.nii", "-s", 1, "-c", "[2]")
    rgb = np.stack([grey] * 3, -1)
    save("f.nii", rgb.view([(band, "u1") for band in "RGB"])[..., 0])
    in_memory = sitk.GetImageFromArray(rgb.transpose(2, 1, 0, 3), isVector=True)
    sitk.WriteImage(in_memory, "g.mha")
    for name in ("f.nii", "g.mha"):
        np.testing.assert_array_equal(read_scan(name).data, grey)
    succeeds("correct", "f.nii", "-o", "h.nii", *QUICK)
    assert_same(load("h.nii"), grey / quick_field(grey))
    assert mbfc.correct(in_memory, "n4").corrected.GetNumberOfComponentsPerPixel() == 1
