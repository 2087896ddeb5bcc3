"""Arrays, tensors and MetaTensors."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_float32, to_numpy
from mbfc.backend.metatensors import affine_of
from mbfc.errors import require
from mbfc.io.adapters.base import ImageAdapter, weighed_scan_type
from mbfc.io.discovery import header_kinds, kinds
from mbfc.io.scan import COMPLEX, Scan, as_float32, check_size


def from_array(image: Any, channel_first: bool | None) -> ImageAdapter:
    """Take an array or a tensor. ``channel_first=None`` is settled by its shape and metadata."""
    meta = getattr(image, "meta", None)
    if isinstance(image, np.ndarray):
        values = as_float32(image)
    else:
        values = image if meta is None else image.as_tensor()
    xp = namespace(values)
    require(not xp.isdtype(values.dtype, "complex floating"), COMPLEX)
    values = to_float32(values)
    if channel_first is None:
        channel_first = _looks_channel_first(tuple(values.shape), meta)
    values = xp.moveaxis(values, 0, -1) if channel_first else values
    spatial = tuple(values.shape[: -1 if channel_first else 3])
    check_size(spatial)
    require(
        values.ndim <= 4,
        f"an array of shape {tuple(image.shape)} has too many axes. Give one scan, not a batch.",
    )
    series = values.reshape(*(*spatial, 1)[:3], -1)
    affine, path, bvals = None, None, None
    if meta is not None:
        affine = affine_of(image)
        name = meta.get("filename_or_obj")
        path = Path(name) if isinstance(name, str | os.PathLike) else None
        bvals = np.array(meta["bvals"].split(), float) if "bvals" in meta else None
    scan = Scan(to_numpy(series), affine, str(path or "the image"), None, path, bvals)
    if meta is not None:
        scan = replace(scan, scan_type=weighed_scan_type(scan, _stated(meta)))

    def wrap(result: Array, alone: bool) -> Any:
        if channel_first:
            result = xp.moveaxis(result.reshape(*spatial, -1), -1, 0)
        else:
            result = result.reshape(spatial if alone else image.shape)
        return result if meta is None else type(image)(result).copy_meta_from(image)

    return ImageAdapter(scan, series, wrap)


def _looks_channel_first(shape: tuple[int, ...], meta: dict | None) -> bool:
    if meta is None:
        return len(shape) == 4 and shape[0] == 1
    as_loaded = tuple(int(n) for n in np.ravel(meta.get("spatial_shape", ())))
    if as_loaded and shape[: len(as_loaded)] == as_loaded:
        return False
    return len(shape) == 4 or (len(shape) == 3 and (shape[0] == 1 or len(as_loaded) == 2))


def _stated(meta: Mapping[str, Any]) -> kinds.ScanType:
    if "scan_kind" in meta:
        name, _, evidence = meta["scan_kind"].partition(" ")
        return kinds.ScanType(kinds.Kind[name], evidence)
    return header_kinds.by_keys(meta)
