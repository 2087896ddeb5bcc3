"""PAR/REC files under the real headers that nibabel ships."""

from pathlib import Path

import nibabel as nib
import numpy as np

_HEADERS = Path(nib.__file__).parent / "tests/data"


def parrec(name):
    """Write ``in/a.PAR`` from the header of that name, with random voxels. Return its image."""
    Path("in").mkdir(exist_ok=True)
    Path("in/a.PAR").write_bytes((_HEADERS / f"{name}.PAR").read_bytes())
    with Path("in/a.PAR").open() as stream:
        header = nib.parrec.PARRECHeader.from_fileobj(stream, permit_truncated=True)
    shape = header.get_data_shape()
    noise = np.random.default_rng(0).integers(0, 50, shape[::-1])
    ramp = np.linspace(2500, 3500, shape[0])
    (noise + ramp).astype("<u2").tofile("in/a.REC")
    return nib.load("in/a.PAR", scaling="fp", permit_truncated=True)
