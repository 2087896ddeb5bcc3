"""The one reader of compressed streams."""

import bz2
import gzip
import io
import zlib
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbfc import MbfcError
from mbfc.io.compression import first_bytes, unpacked

PLAIN = np.random.default_rng(0).integers(0, 16, 20_000, dtype=np.uint8).tobytes()


def bare_deflate(content):
    return zlib.compress(content)[2:-4]


COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "zlib": zlib.compress,
    "deflate": bare_deflate,
}


def read_all(packed, limit=10**6, **options):
    with unpacked(io.BytesIO(packed), limit=limit, **options) as stream:
        return stream.read()


@pytest.mark.parametrize("codec", COMPRESSORS)
def test_a_stream_is_read_from_its_offset_to_its_own_end(codec):
    packed = b"head" + COMPRESSORS[codec](PLAIN) + b"\n\0tail"
    assert read_all(packed, offset=4, codec=codec) == PLAIN


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, bytes])
def test_the_content_tells_the_compression(compress):
    assert read_all(compress(PLAIN)) == PLAIN
    assert first_bytes(io.BytesIO(compress(PLAIN)), 10) == PLAIN[:10]


@given(st.lists(st.integers(0, len(PLAIN)), max_size=5))
def test_joined_gzip_members_are_one_stream(cuts):
    edges = [0, *sorted(cuts), len(PLAIN)]
    members = [gzip.compress(PLAIN[start:end]) for start, end in pairwise(edges)]
    assert read_all(b"".join(members)) == PLAIN


@given(st.lists(st.tuples(st.integers(0, len(PLAIN)), st.integers(0, 9000)), max_size=4))
def test_seeking_and_reading_give_the_plain_bytes(reads):
    with unpacked(io.BytesIO(gzip.compress(PLAIN)), limit=len(PLAIN)) as stream:
        for position, count in reads:
            stream.seek(position)
            assert stream.read(count) == PLAIN[position : position + count]


@pytest.mark.parametrize(("codec", "checksum_at"), [("gzip", -6), ("zlib", -2)])
def test_the_checksum_is_verified_though_only_the_start_is_read(codec, checksum_at):
    packed = bytearray(COMPRESSORS[codec](PLAIN))
    packed[checksum_at] ^= 1
    opened = unpacked(io.BytesIO(packed), limit=10**6, codec=codec)
    with pytest.raises(MbfcError, match="corrupt"), opened as stream:
        stream.read(10)


@pytest.mark.parametrize("codec", COMPRESSORS)
@pytest.mark.parametrize("missing", [2, 3000])
def test_a_stream_that_was_cut_short_is_refused(codec, missing):
    with pytest.raises(MbfcError, match="ends too soon"):
        read_all(COMPRESSORS[codec](PLAIN)[:-missing], codec=codec)


def test_the_limit_is_exact():
    assert read_all(gzip.compress(PLAIN), limit=len(PLAIN)) == PLAIN
    with pytest.raises(MbfcError, match="more than the 19,999 bytes"):
        read_all(gzip.compress(PLAIN), limit=len(PLAIN) - 1)


def test_a_stream_is_not_read_beyond_its_limit():
    file = io.BytesIO(gzip.compress(bytes(10**6)) * 1000)
    with pytest.raises(MbfcError, match="unpacks to more"), unpacked(file, limit=10**6):
        pass
    assert file.tell() < 10_000
