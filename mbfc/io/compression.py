"""Reading compressed streams, never beyond a limit and always up to their checksum.

Libraries stop unpacking once they have the voxels, and so never see the checksum behind them, or
they unpack whatever comes. Every reader therefore takes its bytes from :func:`unpacked`.
"""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Literal

from isal import igzip_lib

from mbfc.errors import MbfcError
from mbfc.io.limits import MEBIBYTE, TooLargeError

# "deflate" is the bare stream that gzip and zlib wrap. It alone has no checksum.
Codec = Literal["none", "gzip", "bzip2", "zlib", "deflate"]

_SIGNATURES: dict[Codec, bytes] = {"gzip": b"\x1f\x8b\x08", "bzip2": b"BZh"}
_ISAL_FLAGS = {
    "gzip": igzip_lib.DECOMP_GZIP,
    "zlib": igzip_lib.DECOMP_ZLIB,
    "deflate": igzip_lib.DECOMP_DEFLATE,
}
# isal's own, and the one that bz2 raises.
_DECOMPRESSION_ERRORS: Any = (igzip_lib.IsalError, OSError)
# The first block is short, because a look at a header or a short stream needs no more.
_FIRST_BLOCK_BYTES = 4096
_BLOCK_BYTES = 256 * 1024


class UnpackedStream(io.BufferedIOBase):
    """The plain bytes of a compressed stream, as a file that can be read and sought in.

    Seeking backwards starts again from the beginning, so it is slow.

    Attributes:
        codec: How the bytes are compressed.
        limit: Reading beyond this many plain bytes is an error. A reader may change it once a
            header has told it how much to expect.
    """

    def __init__(self, file: BinaryIO, codec: Codec, limit: int) -> None:
        self.codec = codec
        self.limit = limit
        self._file = file
        self._start = file.tell()
        self._rewind()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        """Return ``size`` plain bytes, or all that are left if there are fewer."""
        if size is None or size < 0:
            size = self.limit + 1
        return b"".join(self._pieces(size))

    def readinto(self, buffer: Any) -> int:
        """Fill a buffer without holding its content twice, and return the bytes filled."""
        target = memoryview(buffer).cast("B")
        filled = 0
        for piece in self._pieces(len(target)):
            target[filled : filled + len(piece)] = piece
            filled += len(piece)
        return filled

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to a position among the plain bytes, or to their end if they stop before it."""
        if whence == io.SEEK_END:
            self.read_to_end()
        if whence != io.SEEK_SET:
            offset += self._position
        if offset < self._position:
            self._rewind()
        for _ in self._pieces(offset - self._position):
            pass
        return self._position

    def read_to_end(self) -> None:
        """Pass over the rest of the stream, which verifies its checksum."""
        self.seek(max(self.limit, self._position) + 1)

    def _rewind(self) -> None:
        self._file.seek(self._start)
        self._position = 0
        self._begin_member()

    def _begin_member(self) -> None:
        self._block_bytes = _FIRST_BLOCK_BYTES
        self._ended = False
        self._decompressor: Any
        if self.codec == "bzip2":
            import bz2

            self._decompressor = bz2.BZ2Decompressor()
        else:
            self._decompressor = igzip_lib.IgzipDecompressor(_ISAL_FLAGS[self.codec])

    def _end_member(self) -> None:
        """Go on if another stream is joined to this one, as parallel compressors join them.

        Other bytes behind a whole stream are ignored, as the gzip program ignores them.
        """
        self._file.seek(self._file.tell() - len(self._decompressor.unused_data))
        if codec_of(self._file) == self.codec:
            self._begin_member()
        else:
            self._ended = True

    def _pieces(self, size: int) -> Iterator[bytes]:
        """Yield the next ``size`` plain bytes, a mebibyte or less at a time."""
        end = self._position + size
        while self._position < end and not self._ended:
            piece = self._decompress(min(end - self._position, MEBIBYTE))
            self._position += len(piece)
            if self._position > self.limit:
                raise TooLargeError(
                    f"the file is damaged: it unpacks to more than the {self.limit:,} bytes that "
                    "its header and mbfc's limits allow. Copy or convert it again."
                )
            if self._decompressor.eof:
                self._end_member()
            yield piece

    def _decompress(self, most_bytes: int) -> bytes:
        block = b""
        starved = False
        if self._decompressor.needs_input:
            block = self._file.read(self._block_bytes)
            self._block_bytes = _BLOCK_BYTES
            starved = not block
        try:
            piece = self._decompressor.decompress(block, most_bytes)
        except _DECOMPRESSION_ERRORS as error:
            raise _damaged(f"its compressed data is corrupt: {error}") from error
        if starved and not piece and not self._decompressor.eof:
            raise _damaged("its compressed data ends too soon")
        return piece


def _damaged(cause: str) -> MbfcError:
    return MbfcError(f"the file is damaged or incomplete ({cause}). Copy or convert it again.")


def codec_of(file: BinaryIO) -> Codec:
    """Say how an open file is compressed at its present position, which is left as it is."""
    position = file.tell()
    start = file.read(3)
    file.seek(position)
    for codec, signature in _SIGNATURES.items():
        if start == signature:
            return codec
    return "none"


@contextmanager
def unpacked(
    source: Path | BinaryIO,
    *,
    limit: int,
    offset: int = 0,
    codec: Codec | None = None,
    verify: bool = True,
) -> Iterator[Any]:
    """Open a file that may be compressed, to read its plain bytes.

    Args:
        source: A path, or an open file, which is left open.
        limit: The most bytes to which a compressed stream may unpack.
        offset: Where in the file the stream starts.
        codec: The compression, where a header states it. Otherwise the content decides between
            gzip, bzip2 and none, whatever the file's name.
        verify: On leaving the block, read on to the checksum. Turn this off only to look at a
            header whose voxels will be read later.

    Yields:
        An :class:`UnpackedStream`, or the file itself, at ``offset``, if it is not compressed.

    Raises:
        MbfcError: The stream is corrupt, is cut short, or goes beyond the limit.
    """
    with ExitStack() as stack:
        file = stack.enter_context(source.open("rb")) if isinstance(source, Path) else source
        file.seek(offset)
        codec = codec or codec_of(file)
        if codec == "none":
            yield file
            return
        stream = UnpackedStream(file, codec, limit)
        yield stream
        if verify:
            stream.read_to_end()


def first_bytes(source: Path | BinaryIO, count: int) -> bytes:
    """Return the first ``count`` plain bytes of a file that may be compressed, or all of them."""
    with unpacked(source, limit=count, verify=False) as stream:
        return stream.read(count)
