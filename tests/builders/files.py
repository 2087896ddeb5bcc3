"""Small scans in formats and layouts that ordinary writers do not produce."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from helpers import AFFINE, SMALL

IMAGE = SMALL.image
# The middle volume is the brightest, and the others are its mirror image.
SERIES = np.stack([IMAGE[::-1] / 2, IMAGE, IMAGE[::-1] / 3], -1)
# With no voxel at 0, it compresses badly, and the drop-in can fit its background.
NOISY = IMAGE + np.random.default_rng(0).uniform(1, 9, IMAGE.shape).astype(np.float32)
QUICK_ANTS = ("-s", 2, "-c", "[3]")

_SLICE_FILES = [f"b{number}.raw" for number in range(1, 17)]
# How a detached header names its data files, and what they are called.
DATA_FILE_LAYOUTS = {
    "one": ("b3.raw", ["b3.raw"]),
    "pattern": ("b%d.raw 1 16 1", _SLICE_FILES),
    "list": ("\n".join(["LIST", *_SLICE_FILES]), _SLICE_FILES),
}


def itk_voxels(path):
    """Read a file with ITK alone, indexed (x, y, z, volume)."""
    image = sitk.ReadImage(str(path))
    values = sitk.GetArrayFromImage(image).T
    return np.moveaxis(values, 0, -1) if values.ndim > image.GetDimension() else values


def write_any(path, data=NOISY):
    """Write a volume in the format of its name, compressed if the format can be."""
    if str(path).endswith((".nrrd", ".nhdr", ".mha", ".mhd", ".tif", ".png")):
        sitk.WriteImage(sitk.GetImageFromArray(data.T), str(path), True)
    else:
        nib.save(nib.Nifti1Image(data, AFFINE), path)
    return Path(path)


def patched_nifti(path, data=NOISY, image_class=nib.Nifti1Image, **fields):
    """Write NIfTI with both forms, and with header fields that nibabel would not write."""
    image = image_class(data, AFFINE)
    image.set_qform(AFFINE, code=1)
    content = bytearray(image.to_bytes())
    header = np.frombuffer(content, image_class.header_class.template_dtype, count=1)
    for name, value in fields.items():
        header[name] = value
    Path(path).write_bytes(gzip.compress(content, 1) if path.endswith(".gz") else content)
    return path


def detached_header(path, data_file_field, file_names):
    """Write ``IMAGE`` as ``.mhd`` or ``.nhdr``, with its voxels spread over the named files."""
    path = Path(path)
    path.parent.mkdir(exist_ok=True)
    plain = Path(f"plain{path.suffix}")
    sitk.WriteImage(sitk.GetImageFromArray(IMAGE.T), str(plain))
    path.write_text(plain.read_text().replace("plain.raw", data_file_field))
    for name, part in zip(file_names, np.split(IMAGE.T, len(file_names)), strict=True):
        content = part.tobytes()
        path.with_name(name).write_bytes(gzip.compress(content) if ".gz" in name else content)
    return path


def series_nrrd(path, *lines, space="left-posterior-superior", data=SERIES):
    """Write a 4D NRRD of float32 or bytes, with further lines in its header."""
    header = [
        "NRRD0005",
        "type: float" if data.dtype == np.float32 else "type: uchar",
        "dimension: 4",
        f"space: {space}",
        f"sizes: {' '.join(map(str, data.shape))}",
        "endian: little",
        "space directions: (4,0,0) (0,4,0) (0,0,4) none",
        "kinds: space space space list",
        "encoding: raw",
        "space origin: (1,2,3)",
        *lines,
    ]
    Path(path).write_bytes("\n".join(header).encode() + b"\n\n" + data.tobytes("F"))
    return path
