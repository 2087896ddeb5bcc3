"""Philips' PAR/REC, under the real headers that nibabel ships."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.files import IMAGE
from builders.parrec import parrec
from helpers import QUICK, assert_same, load, names_in, quick_field, refuses, save, succeeds

import mbfc
from mbfc import MbfcError
from mbfc.io.read_write import read_scan

SAMPLE = Path(nib.__file__).parent / "tests/data/phantom_EPI_asc_CLEAR_2_1.PAR"


def shuffled_sample(seed):
    """Write the sample as ``a.PAR``, with its lines and their slices in one random order."""
    lines = SAMPLE.read_text().splitlines(keepends=True)
    places = [index for index, line in enumerate(lines) if line.strip()[:1].isdigit()]
    slices = np.fromfile(SAMPLE.with_suffix(".REC"), "<u2").reshape(len(places), -1)
    order = np.random.default_rng(seed).permutation(len(places))
    shuffled = list(lines)
    for place, source in zip(places, order, strict=True):
        shuffled[place] = lines[places[source]]
    Path("a.PAR").write_text("".join(shuffled))
    slices[order].tofile("a.REC")
    return "a.PAR"


def test_parrec_is_read_with_philips_scaling_and_written_as_nifti():
    sample = Path(nib.__file__).parent / "tests" / "data" / "phantom_EPI_asc_CLEAR_2_1.PAR"
    succeeds("correct", sample, "-o", "out.nii", "--field", "field.nii", *QUICK)
    source = nib.load(sample, scaling="fp")
    assert_same(load("out.nii") * load("field.nii")[..., None], source.get_fdata())
    np.testing.assert_allclose(nib.load("out.nii").affine, source.affine, atol=1e-4)
    assert nib.load("out.nii").header.get_zooms()[3] == 2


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


@pytest.mark.parametrize("seed", range(3))
def test_no_order_of_lines_changes_what_is_read(seed):
    np.testing.assert_array_equal(read_scan(shuffled_sample(seed)).data, read_scan(SAMPLE).data)


def test_an_image_whose_volumes_nibabel_has_mixed_is_refused():
    with pytest.raises(MbfcError, match="wrong volumes"):
        mbfc.correct(nib.load(shuffled_sample(0)))


@pytest.mark.parametrize("content", ["##TITLE=Parameter file\n##END=\n", "0.01 0 0 0.2 0 0\n", ""])
def test_another_programs_par_file_is_skipped_in_a_folder(content):
    save("in/scan.nii", IMAGE)
    Path("in/other.par").write_text(content)
    assert "other.par" in succeeds("correct", "in", "-o", "out", *QUICK)
    assert names_in("out") == ["scan.nii"]


def test_another_programs_par_file_is_refused_as_an_input():
    Path("motion.par").write_text("0.01 0 0 0.2 0 0\n")
    refuses("correct", "motion.par", "-o", "b.nii", saying=["motion.par", "not the header"])
