"""A command loads no library that it does not need."""

import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, SMALL, phantom, run, save, turned

HEAVY = ("torch", "monai", "SimpleITK", "scipy", "pydicom", "matplotlib")


def loaded_by(code):
    """Run Python code, and return which of torch and MONAI it has imported."""
    report = "import sys; print('\\n', *(m for m in ('torch', 'monai') if m in sys.modules), '.')"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True
    )
    return done.stdout.splitlines()[-1].split()[:-1]


def test_help_loads_neither_torch_nor_monai():
    code = (
        "import mbfc, mbfc.cli\ntry: mbfc.cli.main(['--help'])\nexcept SystemExit: "
        "mbfc.cli.main(['methods'])"
    )
    assert loaded_by(code) == []


@pytest.mark.parametrize(
    ("words", "needed"),
    [
        ("correct scan.nii.gz -o o.nii.gz --mask mask.nii.gz --field f.nii", []),
        ("correct . -o out --method n4", []),
        (
            f"correct scan.nii.gz -o o.nii -O checkpoint={ROOT}/bundles/pairfit/models/model_v1.pt",
            [],
        ),
        ("apply scan.nii.gz --field scan.nii.gz -o o.nii", []),
        ("ants -i scan.nii.gz -o o.nii -c [2]", ["SimpleITK"]),
    ],
    ids=["pairfit", "n4", "first weights", "apply", "ants"],
)
def test_a_command_loads_only_what_it_needs(scan, words, needed):
    save(scan, phantom().image + 1)
    printed = run(sys.executable, "-X", "importtime", "-m", "mbfc", *words.split()).stderr
    assert [name for name in HEAVY if re.search(rf"\| +{name}\.\w+$", printed, re.M)] == needed


def test_arrays_and_files_are_corrected_without_torch(scan):
    code = (
        f"import mbfc, numpy; mbfc.correct('{scan}'); image = numpy.random.rand(9, 9, 9) + 1\n"
        "mbfc.correct_together([image, image], 'n4', mask=image > 1.2); mbfc.n4_log_field(image)"
    )
    assert loaded_by(code) == []


def test_the_program_keeps_what_nibabel_reads_with_pydicom_and_scipy():
    image = nib.Nifti1Image(SMALL.image, turned())
    image.header.extensions.append(nib.nifti1.Nifti1Extension(2, b"\x10\0\x20\0LO\x02\0ab"))
    nib.save(image, "a.nii")
    nib.save(nib.Spm2AnalyzeImage(SMALL.image, turned()), "b.img")
    for source, target in (("a.nii", "c.nii"), ("b.img", "d.img")):
        run(sys.executable, "-m", "mbfc", "correct", source, "-o", target, "--method", "n4")
        np.testing.assert_allclose(nib.load(target).affine, turned(), atol=1e-4)
    assert b"LO\x02\0ab" in Path("c.nii").read_bytes()[:400]
