"""Arrays, tensors and MONAI's MetaTensors."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_float32, to_numpy
from mbfc.backend.metatensors import affine_of
from mbfc.errors import require
from mbfc.io.adapters.base import ImageAdapter, with_type_of_its_file
from mbfc.io.discovery import header_kinds
from mbfc.io.discovery.kinds import Kind, ScanType
from mbfc.io.scan import COMPLEX, Scan, as_float32, check_size


def from_array(image: Any, *, channel_first: bool | None) -> ImageAdapter:
    """Take an array or a tensor. ``channel_first=None`` is settled by its shape and metadata."""
    meta = getattr(image, "meta", None)
    values = _plain_float32(image, has_meta=meta is not None)
    xp = namespace(values)
    if channel_first is None:
        channel_first = _looks_channel_first(tuple(values.shape), meta)
    if channel_first:
        values = xp.moveaxis(values, 0, -1)
        spatial_shape = tuple(values.shape[:-1])
    else:
        spatial_shape = tuple(values.shape[:3])
    check_size(spatial_shape)
    require(
        values.ndim <= 4,
        f"an array of shape {tuple(image.shape)} has too many axes. Give one scan, not a batch.",
    )
    grid_shape = (*spatial_shape, 1)[:3]
    series = values.reshape(*grid_shape, -1)

    def wrap(result: Array, is_map: bool) -> Any:
        if channel_first:
            result = xp.moveaxis(result.reshape(*spatial_shape, -1), -1, 0)
        else:
            result = result.reshape(spatial_shape if is_map else image.shape)
        if meta is None:
            return result
        return type(image)(result).copy_meta_from(image)

    if meta is None:
        return ImageAdapter(Scan(to_numpy(series), None, "the image"), series, wrap)
    return ImageAdapter(_scan_of_metatensor(image, series), series, wrap)


def _plain_float32(image: Any, *, has_meta: bool) -> Array:
    values = image
    if isinstance(image, np.ndarray):
        values = as_float32(image)
    elif has_meta:
        values = image.as_tensor()
    require(not namespace(values).isdtype(values.dtype, "complex floating"), COMPLEX)
    return to_float32(values)


def _looks_channel_first(shape: tuple[int, ...], meta: dict | None) -> bool:
    if meta is None:
        return len(shape) == 4 and shape[0] == 1
    # MONAI's LoadImage notes the shape that it read, before any channel axis is put in front.
    loaded_shape = tuple(int(length) for length in np.ravel(meta.get("spatial_shape", ())))
    if loaded_shape and shape[: len(loaded_shape)] == loaded_shape:
        return False
    if len(shape) == 3:
        return shape[0] == 1 or len(loaded_shape) == 2
    return len(shape) == 4


def _scan_of_metatensor(image: Any, series: Array) -> Scan:
    meta = image.meta
    file_name = meta.get("filename_or_obj")
    path = Path(file_name) if isinstance(file_name, str | os.PathLike) else None
    scan = Scan(
        to_numpy(series),
        affine_of(image),
        str(path or "the image"),
        path=path,
        bvals=np.array(meta["bvals"].split(), float) if "bvals" in meta else None,
        scan_type=_stated_type(meta),
    )
    return with_type_of_its_file(scan)


def _stated_type(meta: Mapping[str, Any]) -> ScanType:
    """``LoadScand`` notes the kind and its evidence. MONAI's readers leave the header's keys."""
    if "scan_kind" in meta:
        kind_name, _, evidence = meta["scan_kind"].partition(" ")
        return ScanType(Kind[kind_name], evidence)
    return header_kinds.by_keys(meta)
