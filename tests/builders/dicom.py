"""Small DICOM series with known voxels. Arrays of voxels are indexed (slice, row, column)."""

import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from helpers import assert_same, phantom, program, run
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import generate_uid

from mbfc.io.discovery.folder_survey import survey_folder
from mbfc.io.discovery.selection import select
from mbfc.io.formats.dicom.datasets import save_dataset
from mbfc.io.read_write import read_scan

VOXELS = (phantom().image[..., 12:20] * 4).astype("<u2").T
# A later echo of the same slices, which has decayed more at one side.
LATE = (VOXELS * np.linspace(0.4, 0.9, VOXELS.shape[1])[:, None]).astype("<u2")
# Each matrix holds the directions of a row, of a column and of the stack.
OBLIQUE = nib.eulerangles.euler2mat(0.2, 0.1, -0.15)
DIRECTIONS = {
    "axial": np.eye(3),
    "oblique": OBLIQUE,
    "sagittal": OBLIQUE[[1, 2, 0]] * [[1], [-1], [1]],
}
_COMMON_ATTRIBUTES = {
    "SOPClassUID": pydicom.uid.MRImageStorage,
    "Modality": "MR",
    "StudyInstanceUID": "1.2.3",
    "SeriesInstanceUID": "1.2.3.4",
    "SeriesNumber": 4,
    "InstanceNumber": 1,
    "PatientName": "Secret^Name",
    "PatientID": "ID4711",
    "SeriesDescription": "T1 <w>",
    "RepetitionTime": 500,
    "SamplesPerPixel": 1,
    "PixelRepresentation": 0,
    "BitsAllocated": 16,
    "BitsStored": 16,
    "HighBit": 15,
    "PhotometricInterpretation": "MONOCHROME2",
    "ImageType": ["ORIGINAL", "PRIMARY", "M"],
    "MRAcquisitionType": "2D",
    "Manufacturer": "SIEMENS",
}


def item(**attributes):
    """Return an item for a sequence."""
    made = Dataset()
    made.update(attributes)
    return made


def dataset(pixels, **attributes):
    """Return an MR image of these pixels, with no geometry unless ``attributes`` give it."""
    made = item(**_COMMON_ATTRIBUTES, SOPInstanceUID=generate_uid())
    made.Rows, made.Columns = pixels.shape[-2:]
    made.update(attributes)
    made.preamble = bytes(128)
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    made.add_new("PixelData", "OW", pixels.tobytes())
    return made


def geometry(index, axes=OBLIQUE):
    """Return the attributes that place a slice of a stack."""
    position = np.array([-80, -70, -20]) + 5 * index * axes[2]
    return {
        "ImageOrientationPatient": [f"{cosine:.8f}" for cosine in axes[:2].flat],
        "ImagePositionPatient": [f"{coordinate:.5f}" for coordinate in position],
        "PixelSpacing": [4, 3.5],
        "SliceThickness": 5,
    }


def add_private(target, group, creator, *elements):
    """Add ``(offset, VR, value)`` elements to a creator's block in a private group."""
    for element in elements:
        target.private_block(group, creator, create=True).add_new(*element)


def add_csa_header(target, **entries):
    """Add Siemens' image header. Each entry is a list of numbers."""
    content = b"SV10\4\3\2\1" + struct.pack("<2I", len(entries), 77)
    for name, values in entries.items():
        value_type = b"US" if isinstance(values[0], int) else b"FD"
        content += struct.pack(
            "<64si4s3i", name.encode(), len(values), value_type, 0, len(values), 77
        )
        for value in values:
            content += struct.pack("<4i", 16, 16, 77, 16) + f"{value:.10g}".encode().ljust(
                16, b"\0"
            )
    add_private(target, 0x0029, "SIEMENS CSA HEADER", (0x10, "OB", content))


def classic(folder, axes=OBLIQUE, volumes=1, philips=False, **attributes):
    """Write a scaled series of eight slices whose file names follow no order. Return the folder."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number in range(8 * volumes):
        volume, index = divmod(number, 8)
        image = dataset(
            VOXELS[index] // (1 + volume),
            InstanceNumber=number + 1,
            AcquisitionNumber=volume + 1,
            RescaleSlope=2.5,
            RescaleIntercept=0,
            **geometry(index, axes),
            **attributes,
        )
        if philips:
            image.Manufacturer = "Philips"
            add_private(image, 0x2005, "Philips MR Imaging DD 001", (0x0E, "FL", 0.125))
        save_dataset(image, Path(folder, f"{image.SeriesNumber}_{(5 * index) % 8}_{volume}"))
    return folder


def series(name, voxels=VOXELS, first=1, edit=None, axes=OBLIQUE, **attributes):
    """Write a file for each slice, as ``in/NAME`` with the slice's index in place of ``{}``.

    Instance numbers start at ``first``, and ``edit(dataset, index)`` may change each file.
    """
    Path("in", name).parent.mkdir(parents=True, exist_ok=True)
    for index, pixels in enumerate(voxels):
        image = dataset(pixels, InstanceNumber=first + index, **geometry(index, axes) | attributes)
        if edit:
            edit(image, index)
        save_dataset(image, Path("in", name.format(index)))


def functional_groups(index, axes=OBLIQUE, **groups):
    """Return a frame's functional groups: its place, and ``groups`` as dictionaries."""
    place = geometry(index, axes)
    return item(
        PlanePositionSequence=[item(ImagePositionPatient=place.pop("ImagePositionPatient"))],
        PlaneOrientationSequence=[
            item(ImageOrientationPatient=place.pop("ImageOrientationPatient"))
        ],
        PixelMeasuresSequence=[item(**place)],
        **{keyword: [item(**values)] for keyword, values in groups.items()},
    )


def enhanced_file(path, frames, **attributes):
    """Write an enhanced file of ``(pixels, functional groups)`` pairs."""
    image = dataset(
        np.stack([pixels for pixels, _ in frames]),
        NumberOfFrames=len(frames),
        SOPClassUID=pydicom.uid.EnhancedMRImageStorage,
        PerFrameFunctionalGroupsSequence=[groups for _, groups in frames],
        **{"ImageType": ["ORIGINAL", "PRIMARY", "T2", "MIXED"]} | attributes,
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    save_dataset(image, Path(path))


def enhanced(volumes, groups):
    """Write ``in/gre.dcm``, in which each volume has functional groups of its own."""
    frames = [
        (voxels[index], functional_groups(index, **volume_groups))
        for index in range(len(VOXELS))
        for voxels, volume_groups in zip(volumes, groups, strict=True)
    ]
    enhanced_file("in/gre.dcm", frames)


def rewrite_as_implicit(folder):
    """Store each file without its value representations, so that private values are bytes."""
    for path in Path(folder).iterdir():
        image = pydicom.dcmread(path)
        image.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        image.is_implicit_VR = True
        image.save_as(path)


def as_read(voxels):
    """Return voxels as a 2D acquisition is read: indexed (column, row, slice), rows bottom up."""
    return voxels[:, ::-1].T.astype(np.float32)


def assert_like_dcm2niix(folder):
    """Assert that a folder is read as dcm2niix converts it, and return that conversion."""
    Path("converted").mkdir(exist_ok=True)
    run(program("dcm2niix"), "-b", "n", "-w", "1", "-f", "ref", "-o", "converted", folder)
    scan = read_scan(folder)
    reference = nib.load("converted/ref.nii")
    assert_same(scan.data, reference.get_fdata())
    np.testing.assert_allclose(scan.affine, reference.affine, atol=1e-3)
    return reference


def in_colour(image, index, tint=2):
    """Turn a slice into 8-bit RGB, as an ``edit``. A ``tint`` of 1 leaves the channels equal."""
    grey = (np.frombuffer(image.PixelData, "<u2") // 20).astype("u1")
    image.update({"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB"})
    image.update({"PlanarConfiguration": 0, "BitsAllocated": 8, "BitsStored": 8, "HighBit": 7})
    image.PixelData = np.stack([grey, grey // tint, grey], axis=-1).tobytes()


def scans_found(folder="in"):
    """Return the scans that a run would read, by name, and its reasons for skipping others."""
    groups, skips = select(survey_folder(Path(folder)).entries)
    scans = {entry.place.name: read_scan(entry) for group in groups for entry in group}
    return scans, [reason for _, reason in skips]
