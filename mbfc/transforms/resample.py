"""Resampling to a network's working grid, and back."""

from collections.abc import Hashable, Sequence
from math import ceil
from typing import Any

import numpy as np
from monai.config import KeysCollection
from monai.data import MetaTensor, get_track_meta
from monai.transforms import InvertibleTransform
from monai.utils import TraceKeys, ensure_tuple_rep
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.grids import Grid, longest_side
from mbfc.numerics.separable import contract
from mbfc.transforms.base import DictionaryForm, image_tensor, spacing_of, wrap_like

_AREA_MODES = ("area", "linear", "bilinear", "trilinear")
_NEAREST_MODES = ("nearest", "nearest-exact")


class ResampleToCube(InvertibleTransform):
    """Resample a ``(C, I, J, K)`` image onto a cube, or a ``(C, I, J)`` image onto a square.

    The cube has the image's middle and axes. By default its voxels are cubic too, and it just
    holds the field of view. ``inverse`` restores a MetaTensor's grid, and repeats the edge where
    the cube had cropped it.

    Args:
        size: Voxels to a side.
        spacing_mm: A fixed voxel size, for which the image is cropped or padded with zeros.
            DeepN4's paper has a size of 128 at 2 mm.
        stretch: Stretch each axis to fill the cube. UBC's paper does so, with a size of 100.
        repeat_edge: Pad with the image's edge instead of zeros, as a field needs.
        mode: ``area`` averages when it makes voxels larger, and interpolates linearly when it
            makes them smaller. MONAI's names for linear modes mean the same. Use ``nearest`` for
            labels.
        grow: With ``spacing_mm``, lengthen a side rather than crop it, for windows to slide over.
        sizes_mm: With ``spacing_mm``, the least, usual and largest length of the field of view's
            longest side. An image outside that range, such as of a mouse, is scaled as if it had
            the usual length.

    Returns:
        The image on the cube, of the input's kind. A MetaTensor gets the cube's affine.

    Example:
        >>> import torch
        >>> from monai.data import MetaTensor
        >>> from mbfc.transforms import ResampleToCube
        >>> to_cube = ResampleToCube(16)
        >>> cube = to_cube(MetaTensor(torch.rand(1, 64, 48, 20)))  # Voxels of 1 mm.
        >>> cube.shape, cube.pixdim.tolist()
        (torch.Size([1, 16, 16, 16]), [4.0, 4.0, 4.0])
        >>> to_cube.inverse(cube).shape
        torch.Size([1, 64, 48, 20])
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
        _check_mode(mode)
        self.size = size
        self.spacing_mm = spacing_mm
        self.stretch = stretch
        self.repeat_edge = repeat_edge
        self.mode = mode
        self.grow = grow
        self.sizes_mm = sizes_mm

    def __call__(self, image: Any, mode: str | None = None) -> Any:
        values = image_tensor(image)
        mode = mode or self.mode
        _check_mode(mode)
        grid = self._grid_for(values.shape[1:], spacing_of(image))
        if mode in _NEAREST_MODES:
            values = _sample_nearest(grid, values, repeat_edge=self.repeat_edge)
        else:
            values = grid.sample(values, repeat_edge=self.repeat_edge)
        cube = wrap_like(values, image, _index_map(grid))
        if isinstance(cube, MetaTensor) and get_track_meta():
            for_inverse = {"step": list(grid.step), "mode": mode}
            self.push_transform(cube, orig_size=grid.native, extra_info=for_inverse)
        return cube

    def inverse(self, data: Any) -> Any:
        """Return a MetaTensor that this transform made, on the grid that it came from."""
        values = image_tensor(data)
        cube = wrap_like(values, data)  # A copy, so that the caller's keeps its history.
        record = self.pop_transform(cube)
        for_inverse = record[TraceKeys.EXTRA_INFO]
        grid = Grid.centred(
            native=[int(length) for length in record[TraceKeys.ORIG_SIZE]],
            size=values.shape[1:],
            step=[float(step) for step in for_inverse["step"]],
        )
        if for_inverse["mode"] in _NEAREST_MODES:
            values = _restore_nearest(grid, values)
        else:
            values = grid.restore(values)
        return wrap_like(values, cube, np.linalg.inv(_index_map(grid)))

    def _grid_for(self, shape: Sequence[int], spacing: Sequence[float]) -> Grid:
        if self.stretch:
            return Grid.stretched(shape, [self.size] * len(shape))
        if self.sizes_mm:
            least_mm, usual_mm, largest_mm = self.sizes_mm
            side_mm = longest_side(shape, spacing)
            if not least_mm <= side_mm <= largest_mm:
                spacing = [voxel_mm * usual_mm / side_mm for voxel_mm in spacing]
        cube = Grid.cube(shape, spacing, self.size, self.spacing_mm)
        if not self.grow:
            return cube
        size = list(cube.size)
        for axis, length in enumerate(shape):
            if length > 1:
                needed = ceil(length / cube.step[axis] - 0.01)  # Rounding must not add a voxel.
                size[axis] = max(self.size, needed)
        return Grid.centred(shape, size, cube.step)


class ResampleToCubed(DictionaryForm, InvertibleTransform):
    """Dictionary form of :class:`ResampleToCube`, which describes the arguments.

    ``mode`` is one mode for all keys, or one for each.

    Returns:
        A copy of the dictionary, with the image under each key on its cube.

    Example:
        >>> import torch
        >>> from mbfc.transforms import ResampleToCubed
        >>> to_cube = ResampleToCubed(["image", "label"], 16, mode=["area", "nearest"])
        >>> out = to_cube({"image": torch.rand(1, 40, 30), "label": torch.full((1, 40, 30), 3)})
        >>> out["image"].shape, out["label"].unique().tolist()
        (torch.Size([1, 16, 16]), [0.0, 3.0])
    """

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
        self.mode = ensure_tuple_rep(mode, len(self.keys))
        for key_mode in self.mode:
            _check_mode(key_mode)

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key, mode in self.key_iterator(out, self.mode):
            out[key] = self.transform(out[key], mode)
        return out

    def inverse(self, data: Data) -> dict[Hashable, Any]:
        """Return a copy of the dictionary, with each key on the grid that it came from."""
        out = dict(data)
        for key in self.key_iterator(out):
            out[key] = self.transform.inverse(out[key])
        return out


def _check_mode(mode: str) -> None:
    require(mode in _AREA_MODES + _NEAREST_MODES, f"mode must be area or nearest, not {mode!r}.")


def _index_map(grid: Grid) -> np.ndarray:
    """Return the 4 x 4 matrix that takes a grid's indices to native ones."""
    index_map = np.eye(4)
    for axis, step in enumerate(grid.step):
        index_map[axis, axis] = step
        index_map[axis, 3] = grid.positions(axis)[0]
    return index_map


def _sample_nearest(grid: Grid, values: Tensor, *, repeat_edge: bool) -> Tensor:
    matrices = [
        _nearest_matrix(grid.positions(axis), length, repeat_edge=repeat_edge)
        for axis, length in enumerate(grid.native)
    ]
    return contract(values, matrices)


def _restore_nearest(grid: Grid, values: Tensor) -> Tensor:
    matrices = []
    for axis, cells in enumerate(grid.size):
        positions = grid.interpolation(axis) @ np.arange(cells)  # Of the native voxels, in cells.
        matrices.append(_nearest_matrix(positions, cells, repeat_edge=True))
    return contract(values, matrices)


def _nearest_matrix(positions: np.ndarray, length: int, *, repeat_edge: bool) -> np.ndarray:
    """Return the ``(positions, length)`` matrix that picks the voxel nearest to each position."""
    nearest = np.floor(positions + 0.5)
    if repeat_edge or length == 1:
        nearest = nearest.clip(0, length - 1)
    return (nearest[:, None] == np.arange(length)).astype(float)


ResampleToCubeD = ResampleToCubeDict = ResampleToCubed
