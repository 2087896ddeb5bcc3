"""Writing MINC 2, which nibabel only reads, and the other files that HDF5 may open."""

from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from mbfc.io.geometry import Orientation, voxel_sizes
from mbfc.io.scan import Scan


def write(data: np.ndarray, like: Scan, path: Path) -> None:
    """Write float voxels in the scan's axis order."""
    values = Scan(data, None, "").series.astype(np.float32)
    turn = Orientation.of(like.grid)
    steps = np.array(voxel_sizes(like.grid))
    steps[[turn.order[axis] for axis in turn.flips]] *= -1
    cosines = like.grid[:3, :3] / steps
    starts = np.linalg.solve(cosines, like.grid[:3, 3])
    names = [f"{'xyz'[turn.order.index(axis)]}space" for axis in range(3)]
    # HDF5 crashes the process when a write to a file fails, so it works in memory.
    with h5py.File(path, "w", driver="core", backing_store=False) as file:
        root = file.create_group("minc-2.0")
        root.create_group("info")

        def add_dimension(name: str, length: int, **attributes: object) -> None:
            dimension = root.create_dataset(f"dimensions/{name}", data=np.int32(0))
            dimension.attrs.update(length=np.int32(length), spacing=np.bytes_("regular__"))
            dimension.attrs.update(attributes)

        for axis, name in enumerate(names):
            add_dimension(
                name,
                values.shape[axis],
                step=steps[axis],
                start=starts[axis],
                direction_cosines=cosines[:, axis],
                units=np.bytes_("mm"),
            )
        if values.shape[3] > 1:
            add_dimension("time", values.shape[3], step=like.step_s or 1.0, start=0.0)
            names, values = ["time", *names], np.moveaxis(values, 3, 0)
        else:
            values = values[..., 0]
        finite = values[np.isfinite(values)]
        extremes = np.array([finite.min(), finite.max()], dtype=np.float64)
        image = root.create_dataset("image/0/image", data=values, compression="gzip")
        image.attrs.update(
            dimorder=np.bytes_(",".join(names)), valid_range=extremes, complete=np.bytes_("true_")
        )
        root["image/0/image-min"], root["image/0/image-max"] = extremes
        file.flush()
        path.write_bytes(file.id.get_file_image())


def external_files(path: Path) -> list[Path]:
    """Return the files to which a MINC 2 file links, or in which it keeps values."""
    names: list[str] = []

    def visit(name: str, link: object) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.append(link.filename)
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            names.extend(str(Path(part[0]).absolute()) for part in item.external or ())
            names.extend(
                part.file_name for part in (item.is_virtual and item.virtual_sources()) or ()
            )

    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
        file.visititems_links(visit)
    return [path.parent / name for name in names if name != "."]
