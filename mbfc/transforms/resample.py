"""Resampling to a network's working grid, and back."""

from collections.abc import Hashable, Sequence
from math import ceil
from typing import Any

import numpy as np
from monai.config import KeysCollection
from monai.data import MetaTensor, get_track_meta
from monai.transforms import InvertibleTransform
from monai.utils import TraceKeys, ensure_tuple_rep

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.grids import Grid
from mbfc.numerics.separable import contract
from mbfc.transforms.base import EachKey, channels, like, spacing_of

_MODES = ("area", "linear", "bilinear", "trilinear", "nearest", "nearest-exact")


def _checked(mode: str) -> str:
    require(mode in _MODES, f"mode must be area or nearest, not {mode!r}.")
    return mode


def _nearest(positions: np.ndarray, length: int, repeat_edge: bool) -> np.ndarray:
    """Return the matrix that picks the closest voxel to each position."""
    index = np.floor(positions + 0.5)
    index = index.clip(0, length - 1) if repeat_edge or length == 1 else index
    return (index[:, None] == np.arange(length)).astype(float)


def _index_map(grid: Grid) -> np.ndarray:
    index_map = np.eye(4)
    for axis, step in enumerate(grid.step):
        index_map[axis, axis], index_map[axis, 3] = step, grid.positions(axis)[0]
    return index_map


class ResampleToCube(InvertibleTransform):
    """Resample a 2D or 3D image onto a square or cube with the same middle.

    By default the voxels are even, and the cube just holds the field of view. The inverse restores
    the grid, and repeats the edge where the cube had cropped.

    Args:
        size: Voxels per side.
        spacing_mm: A fixed voxel size, with cropping or zero-padding. DeepN4's paper has 128 and 2.
        stretch: Fill the cube along every axis. UBC does this, with a size of 100.
        repeat_edge: Pad with the edge, as a field needs, and not with zeros.
        mode: ``nearest`` for labels. ``area`` averages over coarser voxels, and interpolates
            linearly to finer ones. MONAI's names for linear modes mean the same.
        grow: With ``spacing_mm``, lengthen a side rather than crop, for windows to slide over.
        sizes_mm: The least, usual and largest length of the field of view's longest side. With
            ``spacing_mm``, one outside that range is taken to have the usual length.
    """

    def __init__(
        self,
        size: int,
        *,
        spacing_mm: float | None = None,
        stretch: bool = False,
        repeat_edge: bool = False,
        mode: str = "area",
        grow: bool = False,
        sizes_mm: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        require(size >= 2, f"size must be 2 or more, not {size}.")
        require(spacing_mm is None or spacing_mm > 0, f"spacing_mm must be above 0: {spacing_mm}.")
        require(not (stretch and spacing_mm), "stretch sets the voxel size. Leave out spacing_mm.")
        self.size, self.spacing_mm, self.stretch = size, spacing_mm, stretch
        self.repeat_edge, self.mode, self.grow = repeat_edge, _checked(mode), grow
        self.sizes_mm = sizes_mm

    def _grid(self, shape: Sequence[int], spacing: Sequence[float]) -> Grid:
        if self.stretch:
            return Grid.stretched(shape, [self.size] * len(shape))
        if self.sizes_mm:
            least, usual, largest = self.sizes_mm
            side = max(n * s for n, s in zip(shape, spacing, strict=True) if n > 1)
            spacing = spacing if least <= side <= largest else [s * usual / side for s in spacing]
        grid = Grid.cube(shape, spacing, self.size, self.spacing_mm)
        if not self.grow:
            return grid
        needed = (ceil(n / step - 0.01) * (n > 1) for n, step in zip(shape, grid.step, strict=True))
        return Grid.centred(shape, [max(self.size, n) for n in needed], grid.step)

    def __call__(self, image: Any, mode: str | None = None) -> Any:
        values, mode = channels(image), _checked(mode or self.mode)
        grid = self._grid(values.shape[1:], spacing_of(image))
        if mode.startswith("nearest"):
            picks = [
                _nearest(grid.positions(a), n, self.repeat_edge) for a, n in enumerate(grid.native)
            ]
            values = contract(values, picks)
        else:
            values = grid.sample(values, repeat_edge=self.repeat_edge)
        result = like(values, image, _index_map(grid))
        if isinstance(result, MetaTensor) and get_track_meta():
            extra = {"step": list(grid.step), "mode": mode}
            self.push_transform(result, orig_size=grid.native, extra_info=extra)
        return result

    def inverse(self, data: Any) -> Any:
        values = channels(data)
        data = like(values, data)  # The record is taken from a copy.
        record = self.pop_transform(data)
        native, extra = [int(n) for n in record[TraceKeys.ORIG_SIZE]], record[TraceKeys.EXTRA_INFO]
        grid = Grid.centred(native, values.shape[1:], [float(step) for step in extra["step"]])
        if extra["mode"].startswith("nearest"):
            places = [grid.interpolation(a) @ np.arange(n) for a, n in enumerate(grid.size)]
            values = contract(values, list(map(_nearest, places, grid.size, [True] * len(native))))
        else:
            values = grid.restore(values)
        return like(values, data, np.linalg.inv(_index_map(grid)))


class ResampleToCubed(EachKey, InvertibleTransform):
    """Dictionary form of :class:`ResampleToCube`. ``mode`` is one for all keys, or one for each."""

    def __init__(
        self,
        keys: KeysCollection,
        size: int,
        *,
        spacing_mm: float | None = None,
        stretch: bool = False,
        repeat_edge: bool = False,
        mode: str | Sequence[str] = "area",
        grow: bool = False,
        sizes_mm: Sequence[float] | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = ResampleToCube(
            size,
            spacing_mm=spacing_mm,
            stretch=stretch,
            repeat_edge=repeat_edge,
            grow=grow,
            sizes_mm=sizes_mm,
        )
        super().__init__(keys, transform, allow_missing_keys)
        self.mode = tuple(map(_checked, ensure_tuple_rep(mode, len(self.keys))))

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key, mode in self.key_iterator(out, self.mode):
            out[key] = self.transform(out[key], mode)
        return out

    def inverse(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            out[key] = self.transform.inverse(out[key])
        return out


ResampleToCubeD = ResampleToCubeDict = ResampleToCubed
