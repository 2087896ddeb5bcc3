"""The drop-in against the real ANTs command, on the lines that its clients send."""

import json
import os
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, need, phantom, run, save, succeeds, turned

from mbfc.simulation.phantom import phantom_scan

SHAPE = (66, 62, 56)

PHANTOM = phantom(SHAPE)
NOISY_PHANTOM = (PHANTOM.image + np.random.default_rng(0).rayleigh(15, SHAPE)).astype(np.float32)
OBLIQUE = turned(
    np.array([[3.1, 0, 0, -91.3], [0, 3.3, 0, -70.7], [0, 0, 2.9, -50.1], [0, 0, 0, 1]])
)

# In these lines, words in capitals stand for files.
NIWORKFLOWS = "-d 3 --input-image IN --output [ OUT, FIELD ]"

# Five levels over the background need more samples than the small phantom has.
FINE = NIWORKFLOWS.replace(" IN ", " HEAD ")

LINES = [
    "--bspline-fitting [ 200, 3 ] -d 3 --histogram-sharpening [0.15,0.01,200] --input-image "
    "IN --mask-image MASK"
    " --convergence [ 50x50x30x20, 1e-06 ] --output [ OUT, FIELD ] -r --shrink-factor 4 "
    "--weight-image W",
    f"{NIWORKFLOWS} --bspline-fitting [ 200 ] --convergence [ 50x50x50x50, 1e-07 ] "
    "--shrink-factor 4",
    f"{NIWORKFLOWS} --bspline-fitting [ 200 ] --convergence [ 50x50x50x50x50, 1e-07 ] -r "
    "--shrink-factor 4 --weight-image W",
    f"{FINE} --bspline-fitting [ 200 ] --convergence [ 50x50x50x50x50, 1e-07 ] -r "
    "--shrink-factor 4",
    f"{NIWORKFLOWS} --bspline-fitting [ 200 ] -r --weight-image MASK",
    f"{FINE} --convergence [ 50x50x50x50x50, 1e-07 ] --shrink-factor 4",
    f"{NIWORKFLOWS} -r",
    "-d 3 --input-image IN --output OUT",
    "-d 3 -i IN -w MASK -o [OUT,FIELD] -s 4 -b [100,3] -c [1000,0.0]",
    "-d 3 -i IN -s 4 -c [ 50x50x50x50,0.0000001 ] -b [ 1x1x1, 3 ] -o OUT --verbose 1",
    "-d 2 -i SLICE -s 4 -c [ 50x50x50x50,0.0000001 ] -b [ 1x1, 3 ] -o OUT --verbose 1",
    "-d 3 -i IN -s 4 -c [ 50x50x50x50,0.0000001 ] -o OUT -x MASK -b [ 200 ]",
    "-d 3 -i IN -x MASK -s 2 -c [ 50x50x50x50,0.0000000001 ] -b [ 200 ] -o OUT --verbose 1 -w W",
    "-d 3 -b [ 200 ] -c [ 50x50x40x30,0.00000001 ] -i IN -o OUT -r 0 -s 2 --verbose 1",
    "-d 4 -i SERIES -c [5x5] -o [OUT,FIELD]",
    "-i SERIES -c [5] -b [2x1x3,2] -t [0.3] -s 3 -o OUT",
    "-i IN -x LABELS -c (10) -s 5 -s 3 -o {OUT,FIELD}",
    "-i IN -c 10x10 -b 50 -o OUT",
]

RUN_REAL_ANTS = (
    "import ants, json, sys\nfor words in json.loads(sys.argv[1]): "
    "ants.lib.N4BiasFieldCorrection(words)"
)


def words_of(line, output_stem):
    """Split a line, and put file names in place of its capitals."""
    line = re.sub(r"\b(IN|MASK|W|SLICE|SERIES|LABELS|HEAD)\b", r"\1.nii", line)
    line = line.replace("OUT", f"{output_stem}.nii").replace("FIELD", f"{output_stem}_field.nii")
    return line.split()


def write_inputs():
    in_plane = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=0.3) * [1.1, 0.9, 1])
    save("SLICE.nii", NOISY_PHANTOM[..., 28].repeat(3, 0).repeat(3, 1), in_plane)
    save("HEAD.nii", phantom_scan().data, turned(phantom_scan().grid))
    save("IN.nii", NOISY_PHANTOM, OBLIQUE)
    save("MASK.nii", PHANTOM.mask, OBLIQUE)
    save("W.nii", (PHANTOM.mask * (0.2 + PHANTOM.labels / 4)).astype(np.float32), OBLIQUE)
    save("SERIES.nii", NOISY_PHANTOM[..., None] * np.float32([1, 0.9, 1.1]), OBLIQUE)
    save("LABELS.nii", PHANTOM.labels, OBLIQUE)


def run_real_ants(command_lines):
    python = Path(os.environ.get("MBFC_PEERS", ROOT / ".venv-peers"), "bin", "python")
    need(python.exists(), "antspyx")
    environment = {**os.environ, "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
    run(python, "-c", RUN_REAL_ANTS, json.dumps(command_lines), env=environment)


@pytest.mark.slow
@pytest.mark.parametrize("lines", [LINES[start::4] for start in range(4)], ids=list("abcd"))
def test_client_lines_match_the_real_command(lines):
    """The lines come in four batches, because ANTs takes seconds to import."""
    write_inputs()
    run_real_ants([words_of(line, f"real{index}") for index, line in enumerate(lines)])
    mismatches = {}
    for index, line in enumerate(lines):
        succeeds("ants", *words_of(line, f"ours{index}"))
        endings = [".nii", "_field.nii"] if "FIELD" in line else [".nii"]
        for ending in endings:
            ours, real = nib.load(f"ours{index}{ending}"), nib.load(f"real{index}{ending}")
            if not line.startswith("-i SERIES"):  # There ANTs loses the orientation, and we do not.
                np.testing.assert_allclose(ours.affine, real.affine, atol=1e-4)
            difference = np.linalg.norm(ours.get_fdata() - real.get_fdata())
            relative_difference = difference / np.linalg.norm(real.get_fdata())
            if not relative_difference < 1e-3:
                mismatches[line + ending] = relative_difference
    assert mismatches == {}
