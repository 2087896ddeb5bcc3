"""TIFF files that state their axes and voxel size, as ImageJ's and OME's do."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from mbfc.errors import require
from mbfc.io.formats import units
from mbfc.io.geometry import LPS_TO_RAS, voxel_sizes
from mbfc.io.scan import Scan, as_float32, as_grey, check_size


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


def read(path: Path) -> Scan | None:
    """Read a file that states its axes. For a plain one, check only that no page is lost."""
    with tifffile.TiffFile(path, _multifile=False, is_mmstack=False, is_shaped=False) as file:
        _check_pages(file)
        pixels = _ome_pixels(file)
        # Programs that take pages out of a stack may keep a description that no longer fits.
        kind = "imagej" if pixels is None else "ome"
        if (pixels is None and not file.is_imagej) or file.series[0].kind != kind:
            return None
        require(
            len(file.series) == 1 or pixels is None,
            f"it holds {len(file.series)} images. Save each as a file of its own.",
        )
        series = file.series[0]
        axes = series.axes if "Z" in series.axes else series.axes.replace("I", "Z")
        require(set(axes) <= set("XYZTCS"), f"its axes are {axes}. Save it as a TZCYX stack.")
        lengths = dict(zip(axes, series.shape, strict=True))
        check_size([lengths.get(axis, 1) for axis in "XYZTCS"], itemsize=series.dtype.itemsize)
        if series.keyframe.compression in tifffile.TIFF.DECOMPRESSORS:
            values = series.asarray()
        else:  # SimpleITK has the decoders for which tifffile needs a further package.
            import SimpleITK as sitk

            values = sitk.GetArrayFromImage(sitk.ReadImage(str(path))).reshape(series.shape)
        others = "".join(axis for axis in "TC" if axis in axes)
        grid = _imagej_grid(file, others) if pixels is None else _ome_grid(pixels, others)
    header, sizes, step = grid
    values = values.transpose([axes.index(axis) for axis in "XYZTCS" if axis in axes])
    values = as_grey(values) if "S" in axes else values
    values = values[:, :, None] if others and "Z" not in axes else values
    affine = LPS_TO_RAS @ np.diag([*sizes, 1.0])
    return Scan(as_float32(values), affine, str(path), header, path, step_s=step)


def _check_pages(file: Any) -> None:
    """Each page points to the next. In a file that was cut short, readers stop without a word."""
    last, layout = file.pages[-1], file.tiff
    file.filehandle.seek(last.offset)
    (tags,) = struct.unpack(layout.tagnoformat, file.filehandle.read(layout.tagnosize))
    file.filehandle.seek(tags * layout.tagsize, 1)
    require(
        not any(file.filehandle.read(layout.offsetsize)),
        f"the file is damaged: it ends after page {len(file.pages)}. Copy it again.",
    )


def _ome_pixels(file: Any) -> Any:
    """Return OME's description, unless that is of a set of files, of which this is one."""
    if not file.is_ome:
        return None
    root = ElementTree.fromstring(file.ome_metadata)
    spread = len({(part.text, part.get("FileName")) for part in root.iterfind(".//{*}UUID")}) > 1
    return None if spread else root.find(".//{*}Pixels")


_Grid = tuple[TiffHeader, list[float], float | None]


def _ome_grid(pixels: Any, axes: str) -> _Grid:
    stated = [
        (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "\u00b5m"))
        for axis in "XYZ"
    ]
    sizes = [float(size) * units.millimetres(unit) if size else 0 for size, unit in stated]
    step = units.seconds(float(pixels.get("TimeIncrement", 0)), pixels.get("TimeIncrementUnit"))
    names = tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel"))
    header = TiffHeader(axes, True, stated[0][1] if sizes[0] else None, names * all(names))
    return header, [size or sizes[0] or 1 for size in sizes], step


def _imagej_grid(file: Any, axes: str) -> _Grid:
    notes = file.imagej_metadata
    unit = notes.get("unit")
    sizes = [*(1 / count for count in file.pages[0].resolution), abs(notes.get("spacing", 1))]
    if not unit:  # Then a resolution counts only with TIFF's own unit.
        length = {2: 25.4, 3: 10}.get(file.pages[0].tags.valueof("ResolutionUnit", 1))
        sizes[:2] = [size * length if length else size for size in sizes[:2]]
    names = (unit, notes.get("yunit", unit), notes.get("zunit", unit))
    sizes = [size * units.millimetres(name) for size, name in zip(sizes, names, strict=True)]
    step = units.seconds(notes.get("finterval", 0), notes.get("tunit"))
    return TiffHeader(axes, False, unit), sizes, step


def write(data: np.ndarray, like: Scan, path: Path) -> None:
    """Write a stack in the scan's own flavour, or else in ImageJ's. ``.ome.tif`` asks for OME's."""
    header = like.header if isinstance(like.header, TiffHeader) else TiffHeader()
    ome = header.ome or ".ome." in path.name.lower()
    own = header.axes if data.shape == like.data.shape else "C"
    axes = ("XYZ" + own)[: data.ndim]
    require(len(axes) == data.ndim, f"TIFF cannot hold the shape {data.shape}. Write NIfTI.")
    stored = "".join(axis for axis in "TZCYX" if axis in axes)
    unit = header.unit if ome == header.ome else "mm" if ome else header.unit
    x, y, z = (size / units.millimetres(unit) for size in voxel_sizes(like.grid))
    notes: dict[str, Any] = {"axes": stored}
    step = like.step_s if "T" in axes else None
    if ome:
        for axis, size in zip("XYZ", (x, y, z), strict=True) if unit else ():
            notes |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": unit}
        notes |= {"TimeIncrement": step, "TimeIncrementUnit": "s"} if step else {}
        named = header.channels and "C" in axes and data.shape == like.data.shape
        notes |= {"Channel": {"Name": list(header.channels)}} if named else {}
    else:
        notes |= {"spacing": z} | ({"unit": unit} if unit else {})
        notes |= {"finterval": step} if step else {}
    tifffile.imwrite(
        path,
        data.transpose([axes.index(axis) for axis in stored]),
        imagej=not ome,
        ome=ome,
        photometric="minisblack",
        resolution=(1 / x, 1 / y),
        resolutionunit="CENTIMETER" if unit == "cm" else "NONE",
        metadata=notes,
    )
