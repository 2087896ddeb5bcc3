"""``mbfc.correct``."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbfc.errors import MbfcWarning, require
from mbfc.io.masks import fit_weights
from mbfc.methods import DEFAULT, create_method
from mbfc.methods.scans import estimate_scan
from mbfc.sources import open_source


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
        method: A name from ``mbfc methods``.
        mask: Where to fit the field, in any of those kinds. The whole image is corrected.
        weights: Confidence per voxel, such as a probability map.
        mask_labels: The mask's values that count as inside. By default, all but 0.
        resample: Accept a mask or weights on another grid.
        spacing: Voxel size of an array or plain tensor, in mm per spatial axis.
        channel_first: Whether an array's first axis holds volumes, as in MONAI. By default it does
            in a channel-first MetaTensor and in shape ``(1, I, J, K)``; else a fourth axis does.
        volume: The volume of a series to fit. By default the b=0 mean, or else the mean.
        device: The torch device to work on. By default a tensor's own, or the CPU.
        **options: The method's options.

    Raises:
        MbfcError: The input cannot be used. The message says why, and what to do.
    """
    chosen = create_method(method, options)
    image = open_source(source, channel_first=channel_first)
    scan = image.scan

    def beside(other: Any) -> Any:
        if other is None:
            return None
        leading = channel_first and getattr(other, "ndim", 0) == source.ndim
        return open_source(other, channel_first=leading or None).scan

    confidence = fit_weights(scan, beside(mask), beside(weights), mask_labels, resample)
    if spacing is not None:
        require(scan.affine is None, "spacing is for arrays; this image has its own. Leave it out.")
        require(
            len(spacing) == 3 or (len(spacing) == 2 and scan.grid_shape[2] == 1),
            f"spacing needs one size for each spatial axis, not {spacing}.",
        )
        scan = replace(scan, affine=np.diag([*spacing, 1.0, 1.0][:4]))
    estimate = estimate_scan(
        chosen, scan, confidence, volume=volume, device=device, series=image.series
    )
    for message in estimate.warnings:
        warnings.warn(f"{scan.name}: {message}", MbfcWarning, stacklevel=2)
    return Correction(
        image.wrap(image.series / estimate.field[..., None], False),
        image.wrap(estimate.field, True),
        image.wrap(estimate.foreground, True),
        estimate.strength,
        estimate.warnings,
    )
