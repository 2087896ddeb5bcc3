"""The coarse grid on which shading and dropouts are measured.

A scan is cropped to its object and thinned to a bounded number of samples, so that a large scan
costs no more than a small one. Neighbouring samples are then pooled in blocks that are near cubes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import Any

import numpy as np

_MOST_SAMPLES = 400_000
_BLOCKS_ALONG_LONGEST_SIDE = 24
_OBJECT_LEVEL = 0.3  # Of the typical signal. What is brighter is the object.
_LEAST_FILLING = 0.005  # A slice with a smaller share of object is cropped.


def strides_for(shape: Sequence[int], spacing_mm: Sequence[float], most: int) -> tuple[int, ...]:
    """Return the strides that leave at most ``most`` voxels, thinning the finest axis first."""
    strides = [1] * len(shape)
    lengths = list(shape)
    while prod(lengths) > most:
        thinnable = [axis for axis, length in enumerate(lengths) if length > 1]
        finest = min(thinnable, key=lambda axis: strides[axis] * spacing_mm[axis])
        strides[finest] += 1
        lengths[finest] = ceil(shape[finest] / strides[finest])
    return tuple(strides)


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """Return a view of at most ``most`` evenly spread voxels of a volume."""
    strides = strides_for(values.shape, (1.0, 1.0, 1.0), most)
    return values[tuple(slice(None, None, stride) for stride in strides)]


def typical_signal(image: np.ndarray) -> float:
    """Return the mean of the voxels that are no darker than the mean, or 1 if all are 0."""
    level = min(float(image.mean(dtype=np.float64)), float(image.max()))
    return float(image[image >= level].mean(dtype=np.float64)) or 1.0


@dataclass(frozen=True)
class Blocks:
    """Which voxels of a scan are sampled, and how the samples are pooled.

    Attributes:
        box: The strided slices that select the samples.
        sample_mm: The distance between samples, along each axis.
        size: The number of samples in a block, along each axis.
        shape: The number of blocks along each axis.
        extent_mm: The longest side of the object.
    """

    box: tuple[slice, ...]
    sample_mm: tuple[float, ...]
    size: tuple[int, ...]
    shape: tuple[int, ...]
    extent_mm: float

    @classmethod
    def around_object(cls, image: np.ndarray, spacing_mm: Sequence[float]) -> "Blocks":
        """Lay the blocks over the bright part of an ``(I, J, K)`` image."""
        bounds = _object_bounds(image)
        lengths = [stop - start for start, stop in bounds]
        strides = strides_for(lengths, spacing_mm, _MOST_SAMPLES)
        extent_mm = max(
            (length * mm for length, mm in zip(lengths, spacing_mm, strict=True) if length > 1),
            default=1.0,
        )
        box, sample_mm, size, shape = [], [], [], []
        for axis, stride in enumerate(strides):
            box.append(slice(*bounds[axis], stride))
            sample_mm.append(stride * spacing_mm[axis])
            samples = ceil(lengths[axis] / stride)
            wanted_size = round(extent_mm / _BLOCKS_ALONG_LONGEST_SIDE / sample_mm[axis])
            size.append(min(max(wanted_size, 1), samples))
            shape.append(ceil(samples / size[axis]))
        return cls(tuple(box), tuple(sample_mm), tuple(size), tuple(shape), extent_mm)

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Return the samples of a volume on the scan's grid, as float32."""
        return np.ascontiguousarray(values[self.box], dtype=np.float32)

    def split(self, samples: np.ndarray) -> np.ndarray:
        """Rearrange samples as ``(*shape, samples per block)``. Zeros fill the last blocks."""
        padding = [
            (0, -length % size) for length, size in zip(samples.shape, self.size, strict=True)
        ]
        interleaved = np.column_stack([self.shape, self.size]).ravel()
        padded = np.pad(samples, padding).reshape(interleaved)
        return padded.transpose(0, 2, 4, 1, 3, 5).reshape(*self.shape, -1)

    def means(self, samples: np.ndarray) -> np.ndarray:
        """Return the mean of each block's samples."""
        return self.split(samples).mean(-1)

    def middle_voxel(self, block: Sequence[Any]) -> tuple[int, ...]:
        """Return the index in the scan of a block's middle."""
        voxel = []
        for index, size, along in zip(block, self.size, self.box, strict=True):
            sample = int(index) * size + size // 2
            voxel.append(min(along.start + sample * along.step, along.stop - 1))
        return tuple(voxel)

    def positions(self, axis: int) -> np.ndarray:
        """Return the blocks' places along an axis from the middle, in units of ``extent_mm``."""
        count = self.shape[axis]
        block_mm = self.size[axis] * self.sample_mm[axis]
        return (np.arange(count) - (count - 1) / 2) * block_mm / self.extent_mm


def _object_bounds(image: np.ndarray) -> list[tuple[int, int]]:
    """Return, for each axis, the first index of the object and the one after its last."""
    strides = strides_for(image.shape, (1.0, 1.0, 1.0), _MOST_SAMPLES)
    sample = thinned(image, _MOST_SAMPLES)
    is_object = sample > _OBJECT_LEVEL * typical_signal(sample)
    bounds = []
    for axis, stride in enumerate(strides):
        other_axes = tuple(other for other in range(3) if other != axis)
        filled = np.flatnonzero(is_object.mean(other_axes) > _LEAST_FILLING)
        if len(filled) == 0:
            bounds.append((0, image.shape[axis]))
        else:
            stop = min(int(filled[-1] + 1) * stride, image.shape[axis])
            bounds.append((int(filled[0]) * stride, stop))
    return bounds
