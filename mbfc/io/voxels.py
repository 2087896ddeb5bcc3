"""Reading a block of stored voxels, as NIfTI, Analyze and MGH keep them, into float32.

No file is mapped into memory: if it were cut short meanwhile, SIGBUS would end the whole run.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel.arrayproxy import ArrayProxy

from mbfc.errors import require
from mbfc.io.compression import Codec, UnpackedStream, unpacked
from mbfc.io.limits import MAX_HEADER_BYTES, MAX_TRAILING_BYTES, in_mebibytes
from mbfc.io.scan import as_float32, check_size

# Read at one time, so that a scan is never held whole in its stored type as well as in float32.
_VOXELS_PER_PART = 1 << 20


@dataclass(frozen=True)
class VoxelBlock:
    """Where and how a file stores its voxels. The first axis runs fastest.

    Attributes:
        shape: The lengths of the axes.
        dtype: The stored type, with its byte order.
        offset: The bytes before the first voxel, counted after unpacking.
        slope: A voxel's value is ``slope * stored + intercept``.
        intercept: See ``slope``.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def end(self) -> int:
        """The position just after the last voxel."""
        return self.offset + prod(int(length) for length in self.shape) * self.dtype.itemsize

    def read(self, source: Path | BinaryIO) -> np.ndarray:
        """Return the scaled voxels of a file that may be compressed."""
        with self.opened(source) as stream:
            return self.read_from(stream)

    @contextmanager
    def opened(self, source: Path | BinaryIO) -> Iterator[Any]:
        """Open the file, if it and the memory can hold these voxels. Leaving verifies it."""
        limit = self.end + MAX_TRAILING_BYTES
        file_bytes = source.stat().st_size if isinstance(source, Path) else None
        codec: Codec | None = None
        if file_bytes == self.end and not str(source).lower().endswith("gz"):
            codec = "none"  # Bare voxels may happen to start as a compressed stream does.
        with unpacked(source, limit=limit, codec=codec) as stream:
            is_packed = isinstance(stream, UnpackedStream)
            if is_packed and stream.codec != "gzip":
                file_bytes = None  # Only gzip's best ratio is known.
            require(
                not is_packed or self.offset <= MAX_HEADER_BYTES,
                f"the file is damaged: its header claims {self.offset:,} bytes before the voxels, "
                f"above the limit of {in_mebibytes(MAX_HEADER_BYTES)}. Copy or convert it again.",
            )
            check_size(self.shape, itemsize=self.dtype.itemsize, has=file_bytes, packed=is_packed)
            yield stream

    def read_from(self, stream: Any) -> np.ndarray:
        """Return the scaled voxels of a stream from :meth:`opened`, as float32 or complex64."""
        layout = (self.shape, self.dtype, self.offset, self.slope, self.intercept)
        stored = ArrayProxy(stream, layout, mmap=False)
        if self.dtype.kind not in "iuf":  # Complex or colour voxels.
            return as_float32(np.asarray(stored))
        values = np.empty(self.shape, np.float32, order="F")
        step = max(1, _VOXELS_PER_PART // prod(self.shape[:-1]))
        with np.errstate(over="ignore"):  # What float32 cannot hold is reported as infinite.
            for start in range(0, self.shape[-1], step):
                values[..., start : start + step] = stored[..., start : start + step]
        return values
