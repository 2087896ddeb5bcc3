"""Other programs' N4, run by the Python of an environment with antspyx, SimpleITK and n4ax.

peer.py ants ARGUMENT...          The real N4BiasFieldCorrection
peer.py serve                     The same, once for each JSON list on standard input
peer.py time_simpleitk FILE       One fit, at ANTs' sampling and iteration counts
peer.py time_n4ax FILE            The same
peer.py n4ax FILE OUTPUT          A whole correction with such a fit

All but the last print the seconds that the work took.
"""

import json
import sys
import time
from statistics import median

_SHRINK = [4, 4, 4]
_N4AX_SETTINGS = {"iters": (50, 50, 50, 50), "over_relax": 1.0}


def run_ants(*arguments: str) -> None:
    """Run the command, and print its seconds."""
    import ants

    start = time.perf_counter()
    ants.lib.N4BiasFieldCorrection(list(arguments))
    print(time.perf_counter() - start, flush=True)


def serve() -> None:
    """Run the command for each line of standard input."""
    for line in sys.stdin:
        run_ants(*json.loads(line))


def time_simpleitk(path: str) -> None:
    """Print the seconds of SimpleITK's fit."""
    import SimpleITK as sitk

    samples = sitk.Shrink(sitk.ReadImage(path, sitk.sitkFloat32), _SHRINK)
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetConvergenceThreshold(0)  # Run every iteration, as ANTs does.
    start = time.perf_counter()
    n4.Execute(samples)
    print(time.perf_counter() - start)


def time_n4ax(path: str) -> None:
    """Print the median seconds of n4ax's fit, once it has compiled."""
    import n4ax
    import SimpleITK as sitk

    samples = sitk.Shrink(sitk.ReadImage(path, sitk.sitkFloat32), _SHRINK)
    values = sitk.GetArrayFromImage(samples).clip(min=1)
    durations = []
    for _ in range(6):
        start = time.perf_counter()
        n4ax.n4(values, values > 0, **_N4AX_SETTINGS).block_until_ready()
        durations.append(time.perf_counter() - start)
    print(median(durations[1:]))  # The first run compiles.


def run_n4ax(path: str, output: str) -> None:
    """Read, fit, divide and write. n4ax has no command of its own."""
    import n4ax
    import numpy as np
    import SimpleITK as sitk

    image = sitk.ReadImage(path, sitk.sitkFloat32)
    samples = sitk.Shrink(image, _SHRINK)
    values = sitk.GetArrayFromImage(samples).clip(min=1)
    _, log_field = n4ax.n4(values, values > 0, return_bias=True, **_N4AX_SETTINGS)
    coarse_field = sitk.GetImageFromArray(np.exp(np.asarray(log_field, np.float32)))
    coarse_field.CopyInformation(samples)
    field = sitk.Resample(coarse_field, image, useNearestNeighborExtrapolator=True)
    sitk.WriteImage(sitk.Divide(image, field), output)


MODES = {
    "ants": run_ants,
    "serve": serve,
    "time_simpleitk": time_simpleitk,
    "time_n4ax": time_n4ax,
    "n4ax": run_n4ax,
}

if __name__ == "__main__":
    MODES[sys.argv[1]](*sys.argv[2:])
