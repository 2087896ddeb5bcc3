"""``mbfc.correct``, for one image or for several that share a field."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.backend.arrays import positive_strides, to_device_of
from mbfc.correction.estimate import Estimate
from mbfc.correction.scans import estimate_scan
from mbfc.correction.sharing import common_reference
from mbfc.errors import MbfcWarning, require
from mbfc.io.adapters import ImageAdapter, open_source, parts_in
from mbfc.io.discovery.single_input import partners_note
from mbfc.io.masks import fit_weights
from mbfc.io.scan import Scan
from mbfc.methods import DEFAULT, create_method


@dataclass(frozen=True)
class Correction:
    """The result of :func:`correct`. It unpacks as ``corrected, field``.

    Attributes:
        corrected: The image divided by the field, as float32.
        field: The multiplicative field, on the image's grid.
        mask: The foreground, whose mean the correction keeps.
        strength: Standard deviation of the log field in the foreground.
        warnings: Reasons to look at the result.
    """

    corrected: Any
    field: Any
    mask: Any
    strength: float
    warnings: tuple[str, ...]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.corrected, self.field))

    def __getitem__(self, index: int) -> Any:
        return (self.corrected, self.field)[index]


def correct(
    source: Any,
    method: str = DEFAULT,
    *,
    mask: Any = None,
    weights: Any = None,
    mask_labels: Sequence[int] = (),
    resample: bool = False,
    spacing: Sequence[float] | None = None,
    channel_first: bool | None = None,
    volume: int | None = None,
    device: Any = None,
    **options: Any,
) -> Correction:
    """Remove the bias field from a slice, a volume or a series.

    Args:
        source: A path, a nibabel, SimpleITK or ITK image, an array or a tensor. Results come back
            in the same kind, and as nibabel images for a path. The source is not modified.
        method: A name from ``mbfc methods``, or a bundle's folder.
        mask: Where to fit the field, in any of those kinds. The whole image is corrected.
        weights: Confidence per voxel, such as a probability map.
        mask_labels: The mask's values that count as inside. By default, all but 0.
        resample: Accept a mask or weights on another grid.
        spacing: Voxel size of an array or plain tensor, in mm per spatial axis.
        channel_first: Whether an array's first axis holds volumes, as in MONAI. By default it does
            in a channel-first MetaTensor and in shape ``(1, I, J, K)``; else a fourth axis does.
        volume: The volume of a series to fit. By default the b=0 mean, or else the mean.
        device: The torch device to work on. By default a tensor's own, or the CPU, where
            ``pairfit`` and ``n4`` need no torch.
        **options: The method's options.

    Raises:
        MbfcError: The input cannot be used, as a phase image cannot. The message says why, and
            what to do.
    """
    chosen = create_method(method, options)
    image = open_source(source, channel_first=channel_first)
    guides = _guides(source, channel_first, mask, weights)
    confidence = fit_weights(image.scan, *guides, mask_labels, resample)
    scan = _with_spacing(image.scan, spacing)
    estimate = estimate_scan(
        chosen, scan, confidence, volume=volume, device=device, series=image.series
    )
    notes = partners_note(Path(source)) if isinstance(source, str | os.PathLike) else []
    return _correction(image, replace(estimate, warnings=(*estimate.warnings, *notes)))


def correct_together(
    sources: Sequence[Any] | str | os.PathLike,
    method: str = DEFAULT,
    *,
    mask: Any = None,
    weights: Any = None,
    mask_labels: Sequence[int] = (),
    resample: bool = False,
    spacing: Sequence[float] | None = None,
    channel_first: bool | None = None,
    volume: int | None = None,
    device: Any = None,
    **options: Any,
) -> list[Correction]:
    """Remove one field from several images on one grid, which keeps the ratios between them.

    They are fitted as if they were the volumes of one series, through which ``volume`` counts. Real
    and imaginary parts are divided by their magnitude's field. The arguments are those of
    :func:`correct`, and each source gets a result of its own kind.

    ``sources`` may also be the one path of a DICOM series or a PAR/REC file. Its results are in the
    order of its echoes: for each the magnitude, then any real and imaginary part.

    Raises:
        MbfcError: An input cannot be used, or the grids differ. The message names the images.
    """
    chosen = create_method(method, options)
    if isinstance(sources, str | os.PathLike):
        sources, left_out = parts_in(Path(sources))
        for message in left_out:
            warnings.warn(message, MbfcWarning, stacklevel=2)
    require(
        isinstance(sources, Iterable) and not hasattr(sources, "ndim"),
        "correct_together needs a list of images. For one image or series, use correct.",
    )
    sources = list(sources)
    images = [open_source(source, channel_first=channel_first) for source in sources]
    for index, image in enumerate(images):
        if image.scan.name == "the image":
            images[index] = replace(image, scan=replace(image.scan, name=f"image {index}"))
    reference = common_reference(((image.scan, image.series) for image in images), volume)
    guides = _guides(sources[0], channel_first, mask, weights)
    confidence = fit_weights(reference.scan, *guides, mask_labels, resample)
    scan = _with_spacing(reference.scan, spacing)
    estimate = estimate_scan(chosen, scan, confidence, device=device, series=reference.series)
    results = []
    for image in images:  # A comprehension would hide the caller from the warnings.
        results.append(_correction(image, reference.share(estimate, image.scan)))
    return results


def _guides(
    source: Any, channel_first: bool | None, mask: Any, weights: Any
) -> tuple[Scan | None, Scan | None]:
    def scan_of(other: Any) -> Scan | None:
        if other is None:
            return None
        leading = channel_first and getattr(other, "ndim", 0) == source.ndim
        return open_source(other, channel_first=leading or None).scan

    return scan_of(mask), scan_of(weights)


def _with_spacing(scan: Scan, spacing: Sequence[float] | None) -> Scan:
    if spacing is None:
        return scan
    require(scan.affine is None, "spacing is for arrays; this image has its own. Leave it out.")
    require(
        len(spacing) == 3 or (len(spacing) == 2 and scan.grid_shape[2] == 1),
        f"spacing needs one size for each spatial axis, not {spacing}.",
    )
    return replace(scan, affine=np.diag([*spacing, 1.0, 1.0][:4]))


def _correction(image: ImageAdapter, estimate: Estimate) -> Correction:
    for message in estimate.warnings:
        warnings.warn(f"{image.scan.name}: {message}", MbfcWarning, stacklevel=3)
    field, mask = (
        positive_strides(to_device_of(v, image.series))
        for v in (estimate.field, estimate.foreground)
    )
    return Correction(
        image.wrap(image.series / field[..., None], False),
        image.wrap(field, True),
        image.wrap(mask, True),
        estimate.strength,
        estimate.warnings,
    )
