"""Failures are loud, quick and contained."""

import gzip
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import pytest
import SimpleITK as sitk
from helpers import (
    AFFINE,
    QUICK,
    SMALL,
    assert_same,
    cli,
    load,
    refuses,
    run,
    save,
    succeeds,
)

import mbfc
from mbfc.io import memory
from mbfc.transforms import LoadScand, ReferenceVolumed

NOISY = SMALL.image + np.random.default_rng(0).uniform(1, 9, SMALL.image.shape).astype("f")
ANTS = ("-s", 2, "-c", "[3]")


@contextmanager
def limit(kind, value):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (value, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize("state", ["link to nothing", "empty"])
def test_a_bval_file_without_content_is_named_by_every_route(state):
    save("dwi.nii", np.stack([NOISY] * 2, -1))
    Path("dwi.bval").touch() if state == "empty" else Path("dwi.bval").symlink_to("annex/absent")
    refuses("correct", "dwi.nii", "-o", "out.nii", saying=["dwi.bval", state])
    with pytest.raises(mbfc.MbfcError, match=state):
        mbfc.correct(nib.load("dwi.nii"))
    with pytest.raises(mbfc.MbfcError, match=state):
        ReferenceVolumed("scan")(LoadScand("scan")({"scan": "dwi.nii"}))


def test_other_links_to_nothing_are_named():
    save("in/a.nii", NOISY)
    save("masks/a.nii", SMALL.mask)
    nib.save(nib.AnalyzeImage(NOISY, AFFINE), "b.hdr")
    for link in ("masks/a_mask.nii", "b.mat", "c.nii"):
        Path(link).symlink_to("absent")
    refuses("correct", "in", "-o", "out", "--mask", "masks", saying="a_mask.nii: this is a link")
    refuses("correct", "b.hdr", "-o", "out.nii", saying="b.mat: this is a link")
    refuses("correct", "c.nii", "-o", "out.nii", saying="c.nii: this is a link")


@pytest.mark.parametrize(
    ("name", "data_file"),
    [
        ("a.mha", "a.mha"),
        ("a.mhd", "a.zraw"),
        ("a.nrrd", "a.nrrd"),
        ("a.mgz", "a.mgz"),
        ("a.hdr.gz", "a.img.gz"),
        ("a.nii.gz", "a.nii.gz"),
    ],
)
def test_one_wrong_bit_in_compressed_voxels_is_found(name, data_file):
    if "gz" in name:
        nib.save(nib.Nifti1Image(NOISY, AFFINE), name)
    else:
        sitk.WriteImage(sitk.GetImageFromArray(NOISY.T), name, True)
    content = np.fromfile(data_file, np.uint8)
    content[len(content) // 2] ^= 1
    content.tofile(data_file)
    refuses("correct", name, "-o", "out.nii", saying=[name, "damaged"])
    refuses("ants", "-i", name, "-o", "out.nii", *ANTS, saying=[name, "damaged"])


def test_a_tiff_that_was_cut_short_is_found():
    sitk.WriteImage(sitk.GetImageFromArray(NOISY.T), "a.tif")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-3000])
    refuses("correct", "a.tif", "-o", "out.nii", saying=["a.tif", "damaged"])


@pytest.mark.slow
def test_a_full_disk_leaves_nothing_in_any_format():
    """In a process of its own, since a limit on the size of files would also stop pytest's."""
    save("in.nii", NOISY)
    save("slice.nii", np.random.default_rng(0).uniform(1, 6e4, (40, 40)).astype("f"))
    endings = "nii nii.gz hdr mgz mnc nrrd nhdr mha mhd tif"
    code = f"""if True:
        import os, resource
        from mbfc.cli import main
        resource.setrlimit(resource.RLIMIT_FSIZE, (2500, 2500))
        lines = [f"correct in.nii -o out/a.{{ending}} --method n4" for ending in {endings.split()}]
        lines += [f"ants -d 2 -i slice.nii -c [2] -o out/a.{{e}}" for e in ("png", "nii.gz", "tif")]
        for line in lines:
            assert (main(line.split()), os.listdir("out")) == (1, []), line
    """
    assert run(sys.executable, "-c", code).stderr.count("writing failed") == 13


def claim_a_thousand_million_voxels():
    header = nib.Nifti1Header()
    header.set_data_dtype(np.uint8)
    header.set_data_shape((1000,) * 3)
    zeros = gzip.compress(bytes(10**7)) * 100
    Path("a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(4)) + zeros)
    nrrd = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 1000 1000 1000\nencoding: gzip\n\n"
    Path("a.nrrd").write_bytes(nrrd.encode() + zeros)
    meta = "NDims = 3\nDimSize = 1000 1000 1000\nCompressedData = True\nElementType = MET_UCHAR\n"
    Path("a.mha").write_bytes(f"{meta}ElementDataFile = LOCAL\n".encode() + zeros)
    return "a.nii.gz", "a.nrrd", "a.mha"


def test_a_scan_beyond_the_memory_limit_is_refused_before_it_is_read():
    names = claim_a_thousand_million_voxels()
    with limit(resource.RLIMIT_AS, psutil.Process().memory_info().vms + 900_000_000):
        for name in names:
            saying = [name, "16.0 GB of memory", "MB is available"]
            refuses("correct", name, "-o", "out.nii", *QUICK, saying=saying)
            refuses("ants", "-i", name, "-o", "out.nii", saying=saying)
        with pytest.raises(mbfc.MbfcError, match="GB of memory"):
            mbfc.correct(nib.load(names[0]))


def test_a_containers_limit_counts(monkeypatch):
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        Path(file).parent.mkdir(exist_ok=True)
        Path(file).write_text("1000000\n")
    monkeypatch.setattr(memory, "_CGROUPS", Path())
    monkeypatch.setattr(psutil, "swap_memory", lambda: type("Swap", (), {"free": 0}))
    with pytest.raises(mbfc.MbfcError, match="160 MB of memory, but 0 MB"):
        memory.check_memory((1000, 100, 100))


@pytest.mark.parametrize("shape", [(24, 20, 16), (24, 20, 16, 2)])
def test_the_drop_in_takes_a_shear(shape):
    sheared = AFFINE.copy()
    sheared[0, 1] = 4e-3
    data = np.broadcast_to(NOISY.T, shape[::-1]).T.copy()
    for name, affine in (("plain", AFFINE), ("sheared", sheared)):
        save(f"{name}.nii", data, affine)
        save("mask.nii", data > 20, affine)
        words = ("-i", f"{name}.nii", "-x", "mask.nii", "-o", f"{name}_out.nii", "-s", 1)
        succeeds("ants", "-d", len(shape), *words, "-c", "[3]")
    assert_same(load("sheared_out.nii"), load("plain_out.nii"))
    np.testing.assert_allclose(nib.load("sheared_out.nii").affine, sheared, atol=1e-5)


def test_the_drop_in_says_when_rescaling_has_no_effect(scan):
    def warns(*words):
        return "-r 1 has no effect" in cli("ants", "-i", scan, "-o", "a.nii", *ANTS, *words)[1]

    assert not warns()
    plain = load("a.nii").copy()
    assert warns("-r", 1)
    np.testing.assert_array_equal(load("a.nii"), plain)
    assert warns("--rescale-intensities", "-w", "mask.nii.gz")
    assert not warns("-r", 0)
    assert not warns("-r", 1, "-x", "mask.nii.gz")


@pytest.mark.slow
def test_correction_works_in_a_forked_pool():
    code = """if True:
        import multiprocessing, numpy as np, torch, mbfc
        torch.set_num_threads(2)
        image = np.random.default_rng(0).uniform(90, 100, (64, 56, 40))
        def strength(_):
            return mbfc.correct(image, "n4", iterations=[2]).strength
        first = strength(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert np.isclose(pool.map_async(strength, [0]).get(120)[0], first, rtol=1e-3)
        print(torch.get_num_threads())
    """
    assert run(sys.executable, "-c", code).stdout.strip() == "2"
