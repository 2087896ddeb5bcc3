"""Limits on the size of what is read. ``docs/limits.md`` states each of them for users.

A file of a few megabytes can claim, or expand to, many gigabytes. Each limit lies well above what
scanners and converters write, so that only a damaged or hostile file meets it.
"""

from mbfc.errors import MbfcError

MEBIBYTE = 1 << 20

# Over all the volumes of one scan.
MAX_VOXELS = 4_000_000_000

# A header with its extensions. Converters that keep every slice's DICOM tags write a few MiB.
MAX_HEADER_BYTES = 64 * MEBIBYTE

# Each NIfTI extension costs time and memory however short it is. Real files have a handful.
MAX_NIFTI_EXTENSIONS = 10_000

# The data files of one NRRD or MetaImage header, which may keep each slice in a file of its own.
MAX_DATA_FILES = 100_000

# What may follow the voxels in a compressed stream. It has to be unpacked to reach the checksum.
MAX_TRAILING_BYTES = 64 * MEBIBYTE

# The frames of one DICOM file. A long fMRI run in one file has about 100,000.
MAX_DICOM_FRAMES = 500_000

# A compressed DICOM file may unpack to this many times its size. Lossless MR packs about 3 to 1,
# and lossy MR about 20 to 1. A blank slice packs far better, so any file may reach 64 MiB.
MAX_DICOM_EXPANSION = 100
MAX_SMALL_DICOM_BYTES = 64 * MEBIBYTE

# JSON and other text. Parsed JSON can take 25 times the memory of its text.
MAX_TEXT_BYTES = 16 * MEBIBYTE

# A bval or bvec file. This holds the directions of 50,000 volumes at full precision.
MAX_GRADIENT_FILE_BYTES = 4 * MEBIBYTE


class TooLargeError(MbfcError):
    """A file is beyond one of these limits."""


def in_mebibytes(count: int) -> str:
    """Spell a number of bytes for a message, as in ``64 MiB``."""
    return f"{count / MEBIBYTE:,.0f} MiB"
