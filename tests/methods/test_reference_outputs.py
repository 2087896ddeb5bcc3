"""Every weight file that ships gives the field that is stored for it.

After training new weights, store their field with ``python tests/methods/test_reference_outputs.py
BUNDLE/FILE``. Any other reason to store a field again is a change to users' results.
"""

import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import mbfc

BUNDLES = Path(__file__).parents[2] / "bundles"
REFERENCE = Path(__file__).with_name("reference_outputs.json")
WEIGHT_FILES = sorted(f"{path.parts[-3]}/{path.name}" for path in BUNDLES.glob("*/models/*.pt"))
# The options that select a file other than model.pt. Any other file is given as the checkpoint.
SELECTING_OPTIONS = {
    "biasnet/model_3d.pt": {"dims": 3},
    "biasnet/model_3d_v2.pt": {
        "dims": 3,
        "checkpoint": str(BUNDLES / "biasnet/models/model_3d_v2.pt"),
    },
    "implicit/model_explicit.pt": {"training": "explicit"},
    "ubc/model_t2w.pt": {"contrast": "t2w"},
}
SAMPLES = np.s_[9:40:10, 10:44:11, 8:33:8]
# The default method has rules of its own for the background, so it is sampled there too.
IN_BACKGROUND = {"pairfit/model.pt": np.s_[2::43, 2::49, 2::35]}


def textured_head():
    """A head of 4 mm voxels that owes nothing to mbfc's simulation, which is free to change.

    Folds, texture and noise make every feature of the networks count, as on a real scan.
    """
    shape, random = (48, 54, 40), np.random.RandomState(0)
    x, y, z = np.meshgrid(*[np.linspace(-1, 1, n) for n in shape], indexing="ij")

    def pattern(sigma):
        values = ndimage.gaussian_filter(random.standard_normal(shape), sigma)
        return values / values.std()

    radius = np.sqrt(x**2 + y**2 + z**2)
    brain = np.where(radius + 0.15 * pattern(1.2) < 0.58, 100.0, 65.0)
    brain[radius + 0.05 * pattern(2) < 0.18] = 20
    head = np.select([radius < 0.74, radius < 0.82, radius < 0.92], [brain, 12, 120], 0)
    head = ndimage.gaussian_filter(head, 0.5) * np.exp(0.04 * pattern(1) + 0.03 * pattern(4))
    head *= np.exp(0.25 * x - 0.2 * y**2 + 0.12 * np.sin(2 * z))
    noisy = np.hypot(head + random.normal(0, 2, shape), random.normal(0, 2, shape))
    return nib.Nifti1Image(noisy.astype(np.float32), np.diag([4.0, 4, 4, 1]))


def sampled_log_field(weight_file):
    method, name = weight_file.split("/")
    options = SELECTING_OPTIONS.get(weight_file, {})
    if name != "model.pt" and not options:
        options = {"checkpoint": str(BUNDLES / method / "models" / name)}
    log_field = np.log(mbfc.correct(textured_head(), method, **options).field.get_fdata())
    background = IN_BACKGROUND.get(weight_file, slice(0))
    return np.concatenate([log_field[SAMPLES].ravel(), log_field[background].ravel()])


@pytest.mark.parametrize("weight_file", WEIGHT_FILES)
def test_a_shipped_weight_file_gives_its_stored_field(weight_file):
    stored = json.loads(REFERENCE.read_text())[weight_file]
    np.testing.assert_allclose(sampled_log_field(weight_file), stored, atol=3e-4, rtol=0)


if __name__ == "__main__":
    fields = json.loads(REFERENCE.read_text()) if REFERENCE.exists() else {}
    for chosen in sys.argv[1:]:
        fields[chosen] = sampled_log_field(chosen).round(5).tolist()
    rows = [f"{json.dumps(key)}: {json.dumps(fields[key])}" for key in sorted(fields)]
    REFERENCE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
