"""TIFF files that state their axes and voxel size, as ImageJ's and OME's do.

Axes go by tifffile's letters: X, Y and Z, T for time, C for channels, and S for a pixel's colours.
"""

import struct
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from mbfc.errors import require
from mbfc.io import units
from mbfc.io.compression import unpacked
from mbfc.io.geometry import LPS_TO_RAS, voxel_sizes
from mbfc.io.limits import MAX_TRAILING_BYTES
from mbfc.io.scan import Scan, as_float32, as_grey, check_size

_SCAN_AXES = "XYZTCS"
_STORED_AXES = "TZCYX"
_DEFLATE_CODES = (8, 32946)
_MILLIMETRES_BY_RESOLUTION_UNIT = {2: 25.4, 3: 10.0}  # Inch and centimetre.
_OME_DEFAULT_UNIT = "\u00b5m"


@dataclass(frozen=True)
class TiffHeader:
    """How to write a scan back.

    Attributes:
        axes: What the axes after space are, out of ``T`` and ``C``.
        ome: The file is OME's, not ImageJ's.
        unit: The unit in which it states the voxel size, if it states one.
        channels: The names that OME gives them.
    """

    axes: str = "TC"
    ome: bool = False
    unit: str | None = "cm"  # The one unit that both ImageJ and plain TIFF readers take.
    channels: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Description:
    """What ImageJ's or OME's text says of a stack."""

    header: TiffHeader
    sizes_mm: list[float]
    step_s: float | None


def read(path: Path) -> Scan | None:
    """Read a file that states its axes. For a plain one, check that it is whole and return None."""
    with tifffile.TiffFile(path, _multifile=False, is_mmstack=False, is_shaped=False) as file:
        _check_last_page(file)
        _verify_deflated_pages(file, path)
        ome_pixels = _ome_pixels(file)
        if not _has_fitting_description(file, is_ome=ome_pixels is not None):
            return None
        require(
            len(file.series) == 1 or ome_pixels is None,
            f"it holds {len(file.series)} images. Save each as a file of its own.",
        )
        series = file.series[0]
        # "I" is a sequence of pages of which nothing more is said.
        axes = series.axes if "Z" in series.axes else series.axes.replace("I", "Z")
        require(set(axes) <= set(_SCAN_AXES), f"its axes are {axes}. Save it as a TZCYX stack.")
        values = _read_series(series, axes, path)
        later_axes = "".join(axis for axis in "TC" if axis in axes)
        if ome_pixels is None:
            description = _imagej_description(file, later_axes)
        else:
            description = _ome_description(ome_pixels, later_axes)

    values = values.transpose([axes.index(axis) for axis in _SCAN_AXES if axis in axes])
    if "S" in axes:
        values = as_grey(values)
    if later_axes and "Z" not in axes:
        values = values[:, :, np.newaxis]
    affine = LPS_TO_RAS @ np.diag([*description.sizes_mm, 1.0])
    return Scan(
        as_float32(values), affine, str(path), description.header, path, step_s=description.step_s
    )


def _check_last_page(file: Any) -> None:
    """Each page points to the next. In a file that was cut short, readers stop without a word."""
    layout, stream = file.tiff, file.filehandle
    stream.seek(file.pages[-1].offset)
    (tag_count,) = struct.unpack(layout.tagnoformat, stream.read(layout.tagnosize))
    stream.seek(stream.tell() + tag_count * layout.tagsize)
    next_page_offset = stream.read(layout.offsetsize)
    require(
        not any(next_page_offset),
        f"the file is damaged: it ends after page {len(file.pages)}. Copy it again.",
    )


def _verify_deflated_pages(file: Any, path: Path) -> None:
    """Each strip is a stream. ITK skips its checksum, and tifffile unpacks it to any size."""
    first_page = file.pages[0]
    if first_page.compression not in _DEFLATE_CODES:
        return
    check_size((*first_page.shape, len(file.pages)), itemsize=first_page.dtype.itemsize)
    with path.open("rb") as packed:
        for page in file.pages:
            if page.compression not in _DEFLATE_CODES:
                continue
            # Tiles reach beyond the page's edge, so one may be larger than the page.
            strip_bytes = prod(page.chunks) * page.dtype.itemsize
            limit = min(strip_bytes, page.nbytes) + MAX_TRAILING_BYTES
            for offset, packed_bytes in zip(page.dataoffsets, page.databytecounts, strict=True):
                if packed_bytes:
                    with unpacked(packed, offset=offset, codec="zlib", limit=limit):
                        pass


def _has_fitting_description(file: Any, *, is_ome: bool) -> bool:
    """Programs that take pages out of a stack may keep a description that no longer fits."""
    if is_ome:
        return file.series[0].kind == "ome"
    return file.is_imagej and file.series[0].kind == "imagej"


def _read_series(series: Any, axes: str, path: Path) -> np.ndarray:
    lengths = dict(zip(axes, series.shape, strict=True))
    check_size([lengths.get(axis, 1) for axis in _SCAN_AXES], itemsize=series.dtype.itemsize)
    if series.keyframe.compression in tifffile.TIFF.DECOMPRESSORS:
        return series.asarray()
    # SimpleITK has the decoders for which tifffile needs a further package.
    import SimpleITK as sitk

    from mbfc.io.formats.itk_files import read_tiff

    return sitk.GetArrayFromImage(read_tiff(path)).reshape(series.shape)


def _ome_pixels(file: Any) -> Any:
    """Return OME's ``Pixels`` element, unless it describes a set of files of which this is one."""
    if not file.is_ome:
        return None
    root = ElementTree.fromstring(file.ome_metadata)
    files = {(uuid.text, uuid.get("FileName")) for uuid in root.iterfind(".//{*}UUID")}
    return root.find(".//{*}Pixels") if len(files) <= 1 else None


def _ome_description(pixels: Any, later_axes: str) -> _Description:
    stated_mm = []
    for axis in "XYZ":
        size = float(pixels.get(f"PhysicalSize{axis}") or 0)
        unit = pixels.get(f"PhysicalSize{axis}Unit", _OME_DEFAULT_UNIT)
        stated_mm.append(size * units.millimetres(unit))
    width_mm = stated_mm[0]
    sizes_mm = [size or width_mm or 1 for size in stated_mm]
    unit = pixels.get("PhysicalSizeXUnit", _OME_DEFAULT_UNIT) if width_mm else None

    channels = tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel"))
    header = TiffHeader(later_axes, ome=True, unit=unit, channels=channels if all(channels) else ())
    step_s = units.seconds(float(pixels.get("TimeIncrement", 0)), pixels.get("TimeIncrementUnit"))
    return _Description(header, sizes_mm, step_s)


def _imagej_description(file: Any, later_axes: str) -> _Description:
    stated = file.imagej_metadata
    first_page = file.pages[0]
    width, height = (1 / pixels_per_unit for pixels_per_unit in first_page.resolution)
    unit = stated.get("unit")
    if not unit:  # Then the resolution is in TIFF's own unit, if it has one.
        unit_code = first_page.tags.valueof("ResolutionUnit", 1)
        width *= _MILLIMETRES_BY_RESOLUTION_UNIT.get(unit_code, 1)
        height *= _MILLIMETRES_BY_RESOLUTION_UNIT.get(unit_code, 1)
    sizes_mm = [
        width * units.millimetres(unit),
        height * units.millimetres(stated.get("yunit", unit)),
        abs(stated.get("spacing", 1)) * units.millimetres(stated.get("zunit", unit)),
    ]
    step_s = units.seconds(stated.get("finterval", 0), stated.get("tunit"))
    return _Description(TiffHeader(later_axes, ome=False, unit=unit), sizes_mm, step_s)


def needs_description(data: np.ndarray, like: Scan) -> bool:
    """Say whether plain TIFF would lose something. It has pages, and a size only within them."""
    if isinstance(like.header, TiffHeader):
        return True
    is_stack = data.squeeze().ndim > 2
    return is_stack and (data.ndim > 3 or voxel_sizes(like.grid)[2] != 1)


def write(data: np.ndarray, like: Scan, path: Path) -> None:
    """Write a stack in the scan's own flavour, or else in ImageJ's. ``.ome.tif`` asks for OME's."""
    header = like.header if isinstance(like.header, TiffHeader) else TiffHeader()
    is_ome = header.ome or ".ome." in path.name.lower()
    # Where the values are not the scan's own, as with memberships, a fourth axis is channels.
    has_scan_shape = data.shape == like.data.shape
    later_axes = header.axes if has_scan_shape else "C"
    axes = ("XYZ" + later_axes)[: data.ndim]
    require(len(axes) == data.ndim, f"TIFF cannot hold the shape {data.shape}. Write NIfTI.")
    stored_axes = "".join(axis for axis in _STORED_AXES if axis in axes)

    unit = "mm" if is_ome and not header.ome else header.unit
    sizes = [size_mm / units.millimetres(unit) for size_mm in voxel_sizes(like.grid)]
    step_s = like.step_s if "T" in axes else None
    if is_ome:
        channels = header.channels if has_scan_shape and "C" in axes else ()
        metadata = _ome_metadata(sizes, unit, step_s, channels)
    else:
        metadata = _imagej_metadata(sizes, unit, step_s)
    tifffile.imwrite(
        path,
        data.transpose([axes.index(axis) for axis in stored_axes]),
        imagej=not is_ome,
        ome=is_ome,
        photometric="minisblack",
        resolution=(1 / sizes[0], 1 / sizes[1]),
        resolutionunit="CENTIMETER" if unit == "cm" else "NONE",
        metadata={"axes": stored_axes, **metadata},
    )


def _ome_metadata(
    sizes: list[float], unit: str | None, step_s: float | None, channels: tuple[str, ...]
) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    if unit:
        for axis, size in zip("XYZ", sizes, strict=True):
            metadata[f"PhysicalSize{axis}"] = size
            metadata[f"PhysicalSize{axis}Unit"] = unit
    if step_s:
        metadata["TimeIncrement"] = step_s
        metadata["TimeIncrementUnit"] = "s"
    if channels:
        metadata["Channel"] = {"Name": list(channels)}
    return metadata


def _imagej_metadata(sizes: list[float], unit: str | None, step_s: float | None) -> dict[str, Any]:
    metadata: dict[str, Any] = {"spacing": sizes[2]}
    if unit:
        metadata["unit"] = unit
    if step_s:
        metadata["finterval"] = step_s
    return metadata
