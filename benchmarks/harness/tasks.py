"""Steps of the speed benchmark that need a process of their own: ``tasks.py TASK ARGUMENT...``.

Some are timed from outside. The others would swell the process that does the timing. Each imports
only what it needs, and any result is the last thing that it prints.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

SERIES_VOLUMES = 200
WORKERS = 2
_SCANS_IN_LOADER = 12
_SCANS_IN_BATCH = 4


def _median_seconds(work: Callable[[], object], repeats: int) -> float:
    durations = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        durations.append(time.perf_counter() - start)
    return median(durations)


def time_method(method: str, path: str) -> None:
    """Print a method's seconds on a scan, without imports, reading or writing."""
    import mbfc
    from mbfc.io.read_write import read_scan

    scan = read_scan(path)
    spacing = scan.header.get_zooms()
    print(_median_seconds(lambda: mbfc.correct(scan.data, method, spacing=spacing), 3))


def time_n4_fit(path: str) -> None:
    """Print the seconds of the fit that the peers are timed on: ANTs' samples and iterations."""
    import mbfc
    from mbfc.io.read_write import read_scan

    samples = read_scan(path).data[2::4, 2::4, 2::4].copy(order="F")
    print(_median_seconds(lambda: mbfc.n4_log_field(samples), 5))


def rate_in_loader(method: str, folder: str) -> None:
    """Print the scans per second that a data loader reads and corrects, once it is running."""
    from monai.data import DataLoader, Dataset
    from monai.transforms import Compose, LoadImaged

    from mbfc.transforms import CorrectBiasFieldd

    items = [{"image": path} for path in sorted(Path(folder).iterdir())[:_SCANS_IN_LOADER]]
    load = LoadImaged("image", ensure_channel_first=True)
    dataset = Dataset(items, Compose([load, CorrectBiasFieldd("image", method)]))
    arrivals = [time.perf_counter() for _ in DataLoader(dataset, num_workers=WORKERS)]
    running = arrivals[WORKERS - 1 :]  # Each worker's first scan also loads the method.
    print((len(running) - 1) / (running[-1] - running[0]))


def rate_in_layer(method: str, folder: str) -> None:
    """Print the scans per second of the layer on one batch, without gradients."""
    import torch
    from monai.data import pad_list_data_collate
    from monai.transforms import LoadImage

    from mbfc.networks import BiasCorrection

    load = LoadImage(ensure_channel_first=True)
    paths = sorted(Path(folder).iterdir())[:_SCANS_IN_BATCH]
    batch = pad_list_data_collate([{"image": load(path)} for path in paths])["image"]
    layer = BiasCorrection(method)
    with torch.no_grad():
        layer(batch[:1])  # The first call is the slowest.
        print(len(batch) / _median_seconds(lambda: layer(batch), 1))


def floor(source: str, target: str) -> None:
    """Start, read, write and exit as ``mbfc correct`` does, but correct nothing."""
    from mbfc.cli.process import allocator, garbage, leaving, startup

    allocator.share_one_heap()
    garbage.defer()
    startup.import_nibabel_alone(["correct"])
    read_and_write(source, target)
    leaving.leave(0)


def read_and_write(source: str, target: str) -> None:
    """Copy a scan with mbfc's reader and writer."""
    from mbfc.io.read_write import read_scan, write_scan

    scan = read_scan(source)
    write_scan(scan.data, scan, Path(target))


def enlarge(source: str, target: str) -> None:
    """Write a scan with ten times as many voxels."""
    import nibabel as nib
    from scipy import ndimage

    image, factor = nib.load(source), 10 ** (1 / 3)
    affine = image.affine * [1 / factor, 1 / factor, 1 / factor, 1]
    nib.save(nib.Nifti1Image(ndimage.zoom(image.dataobj, factor, order=0), affine), target)


def make_series(source: str, target: str) -> None:
    """Write a long series at half the resolution, and print its size as float32, in MB."""
    import nibabel as nib
    import numpy as np

    volume = nib.load(source).slicer[::2, ::2, ::2]
    series = np.stack([volume.dataobj.T] * SERIES_VOLUMES).T  # In the order of a file's voxels.
    nib.save(nib.Nifti1Image(series, volume.affine), target)
    print(4 * series.size / 2**20)


TASKS = {
    task.__name__: task
    for task in (
        time_method,
        time_n4_fit,
        rate_in_loader,
        rate_in_layer,
        floor,
        enlarge,
        make_series,
    )
}

if __name__ == "__main__":
    TASKS[sys.argv[1]](*sys.argv[2:])
