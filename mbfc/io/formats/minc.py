"""MINC: loading both versions through nibabel, and writing MINC 2, which nibabel only reads."""

import struct
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.fileholders import FileHolder

from mbfc.errors import require
from mbfc.io.compression import UnpackedStream, unpacked
from mbfc.io.formats.detect import HDF5_SIGNATURE
from mbfc.io.geometry import Orientation, voxel_sizes
from mbfc.io.limits import MAX_HEADER_BYTES
from mbfc.io.scan import Scan, check_size

_IMAGE_DIMENSIONS = (b"xspace", b"yspace", b"zspace", b"time", b"vector_dimension")
_WIDEST_VOXEL_BYTES = 8
# netCDF's own limit in the classic format.
_MOST_DIMENSIONS = 1024


def load(path: Path) -> Any:
    """Return a nibabel image of MINC 1, which may be compressed, or of MINC 2."""
    with unpacked(path, limit=MAX_HEADER_BYTES) as stream:
        is_packed = isinstance(stream, UnpackedStream)
        if stream.read(4) == HDF5_SIGNATURE:
            require(not is_packed, "MINC 2 cannot be read while it is compressed. Gunzip it.")
            return nib.Minc2Image.from_file_map({"image": FileHolder(filename=str(path))})
        # nibabel reads all of MINC 1 as it opens the file, so the size is checked first.
        shape = _netcdf_image_shape(stream)
        check_size(shape, itemsize=1)
        if is_packed:
            stream.limit += prod(shape) * _WIDEST_VOXEL_BYTES
        return nib.Minc1Image.from_file_map({"image": FileHolder(fileobj=stream)})


def _netcdf_image_shape(stream: Any) -> list[int]:
    """Read the list of dimensions that follows netCDF's signature, and return the image's."""
    record_count, _, dimension_count = struct.unpack(">3I", stream.read(12))
    shape = []
    for _ in range(min(dimension_count, _MOST_DIMENSIONS)):
        (name_bytes,) = struct.unpack(">I", stream.read(4))
        padding = -name_bytes % 4
        name = stream.read(min(name_bytes + padding, MAX_HEADER_BYTES)).rstrip(b"\0")
        (length,) = struct.unpack(">I", stream.read(4))
        if name in _IMAGE_DIMENSIONS:
            shape.append(length or record_count)  # The one dimension that may grow is stored as 0.
    return shape


def write(data: np.ndarray, like: Scan, path: Path) -> None:
    """Write a volume or a series as float32 MINC 2, with the grid and axis order of ``like``."""
    import h5py

    values = Scan(data, None, "").series.astype(np.float32)
    # HDF5 crashes the process when a write to a file fails, so it works in memory.
    with h5py.File(path, "w", driver="core", backing_store=False) as file:
        root = file.create_group("minc-2.0")
        root.create_group("info")
        dimension_names = _add_spatial_dimensions(root, like.grid, values.shape[:3])
        volume_count = values.shape[3]
        if volume_count > 1:
            _add_dimension(root, "time", volume_count, step=like.step_s or 1.0, start=0.0)
            dimension_names.insert(0, "time")
            values = np.moveaxis(values, 3, 0)
        else:
            values = values[..., 0]
        _add_image(root, values, dimension_names)
        file.flush()
        path.write_bytes(file.id.get_file_image())


def _add_spatial_dimensions(root: Any, affine: np.ndarray, shape: tuple[int, ...]) -> list[str]:
    """Describe the three stored axes, and return their names in stored order.

    MINC names an axis after the nearest world axis. Its direction points the same way as that one,
    so an axis that runs backwards has a negative step.
    """
    orientation = Orientation.of(affine)
    steps = np.array(voxel_sizes(affine))
    for world_axis in orientation.flips:
        steps[orientation.order[world_axis]] *= -1
    directions = affine[:3, :3] / steps
    starts = np.linalg.solve(directions, affine[:3, 3])
    dimension_names = [f"{'xyz'[world_axis]}space" for world_axis in orientation.inverse]
    for axis, name in enumerate(dimension_names):
        _add_dimension(
            root,
            name,
            shape[axis],
            step=steps[axis],
            start=starts[axis],
            direction_cosines=directions[:, axis],
            units=np.bytes_("mm"),
        )
    return dimension_names


def _add_dimension(root: Any, name: str, length: int, **attributes: object) -> None:
    dimension = root.create_dataset(f"dimensions/{name}", data=np.int32(0))
    dimension.attrs.update(length=np.int32(length), spacing=np.bytes_("regular__"))
    dimension.attrs.update(attributes)


def _add_image(root: Any, values: np.ndarray, dimension_names: list[str]) -> None:
    finite = values[np.isfinite(values)]
    value_range = np.array([finite.min(), finite.max()], dtype=np.float64)
    image = root.create_dataset("image/0/image", data=values, compression="gzip")
    image.attrs.update(
        dimorder=np.bytes_(",".join(dimension_names)),
        valid_range=value_range,
        complete=np.bytes_("true_"),
    )
    root["image/0/image-min"] = value_range[0]
    root["image/0/image-max"] = value_range[1]


def external_files(path: Path) -> list[Path]:
    """Return the files to which a MINC 2 file links, or in which it keeps values."""
    import h5py

    file_names: list[str] = []

    def visit(name: str, link: object) -> None:
        if isinstance(link, h5py.ExternalLink):
            file_names.append(link.filename)
        elif isinstance(link, h5py.HardLink) and isinstance(file[name], h5py.Dataset):
            file_names.extend(_files_of_dataset(file[name]))

    # What is not HDF5, or is damaged, names no file. Its reader takes it or refuses it.
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
        file.visititems_links(visit)
    return [path.parent / name for name in file_names if name != "."]  # "." is the file itself.


def _files_of_dataset(dataset: Any) -> list[str]:
    # HDF5 looks for external storage in the working folder, not beside the file.
    file_names = [str(Path(name).absolute()) for name, _, _ in dataset.external or ()]
    if dataset.is_virtual:
        file_names += [source.file_name for source in dataset.virtual_sources()]
    return file_names
