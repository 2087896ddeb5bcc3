"""The peers, run by the Python of an environment with antspyx, SimpleITK and n4ax.

``ants ARGS...`` is the real command. ``serve`` runs one for each JSON line of standard input.
``simpleitk FILE`` and ``n4ax FILE`` time one fit at ANTs' sampling and iteration counts.
"""

import json
import sys
import time


def ants_command(words: list[str]) -> float:
    """Return the seconds that the command took."""
    import ants

    began = time.perf_counter()
    ants.lib.N4BiasFieldCorrection(words)
    return time.perf_counter() - began


def fit_seconds(peer: str, path: str) -> float:
    """Return the seconds of a fit to every fourth voxel, with 4 levels of 50 iterations."""
    import SimpleITK as sitk

    small = sitk.Shrink(sitk.ReadImage(path, sitk.sitkFloat32), [4] * 3)
    if peer == "simpleitk":
        n4 = sitk.N4BiasFieldCorrectionImageFilter()
        n4.SetConvergenceThreshold(0)
        began = time.perf_counter()
        n4.Execute(small)
        return time.perf_counter() - began
    import n4ax

    values, times = sitk.GetArrayFromImage(small).clip(min=1), []
    for _ in range(6):  # The first run compiles.
        began = time.perf_counter()
        n4ax.n4(values, values > 0, iters=(50,) * 4, over_relax=1.0).block_until_ready()
        times.append(time.perf_counter() - began)
    return sorted(times[1:])[2]


if __name__ == "__main__":
    mode, *arguments = sys.argv[1:]
    if mode == "serve":
        for line in sys.stdin:
            print(ants_command(json.loads(line)), flush=True)
    else:
        print(ants_command(arguments) if mode == "ants" else fit_seconds(mode, *arguments))
