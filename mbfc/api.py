"""``mbfc.correct`` for one image, and ``mbfc.correct_together`` for several with one field."""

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
    """The result of :func:`correct`. It also unpacks as ``corrected, field``.

    The three images are of the source's kind: arrays for an array, tensors for a tensor, and so on.

    Attributes:
        corrected: The image divided by the field, as float32, with the source's shape.
        field: The multiplicative field, on the source's grid. A series has one for all volumes.
        mask: The foreground, on the same grid. The correction keeps the mean within it.
        strength: The standard deviation of the log field in the foreground. 0.1 is about 10 %.
        warnings: Reasons to look at the result. They were also issued as :class:`MbfcWarning`.

    Example:
        >>> import numpy as np
        >>> import mbfc
        >>> series = np.full((12, 10, 8, 3), 100.0)
        >>> result = mbfc.correct(series, "n4")
        >>> result.corrected.shape, result.field.shape
        ((12, 10, 8, 3), (12, 10, 8))
        >>> print(f"{result.strength:.0%}", result.warnings)
        0% ()
        >>> corrected, field = result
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

    The model is ``image = corrected * field``. The field is scaled so that the foreground keeps
    its mean brightness.

    Args:
        source: A path, a nibabel, SimpleITK or ITK image, an array or a tensor. It is not changed.
            An array is ``(I, J)``, ``(I, J, K)`` or ``(I, J, K, volumes)``, as in nibabel.
        method: A name from ``mbfc methods``, or a bundle's folder.
        mask: The voxels to fit, as any of those kinds. The whole image is corrected all the same.
        weights: How much each voxel counts in the fit, such as a probability map.
        mask_labels: The mask's values that count as inside. By default, all but 0.
        resample: Accept a mask or weights on another grid.
        spacing: The voxel size of an array or a plain tensor, in mm for each spatial axis.
        channel_first: Whether an array's first axis holds the volumes, as in MONAI. By default it
            does only in a channel-first MetaTensor, and in the shape ``(1, I, J, K)``.
        volume: The index of the volume to fit in a series. By default the fit uses the mean of the
            b=0 volumes, or of all volumes if there are no b-values.
        device: The torch device to work on. By default a tensor's own, or the CPU, where
            ``pairfit`` and ``n4`` need no torch.
        **options: The method's options, which ``mbfc methods NAME`` lists.

    Returns:
        A :class:`Correction`, which unpacks as ``corrected, field``. Its images are of the source's
        kind. For a path they are nibabel images.

    Raises:
        MbfcError: The input cannot be used, for instance because it is a phase image. The message
            says why, and what to do.

    Example:
        >>> import numpy as np
        >>> import mbfc
        >>> image = np.zeros((24, 24, 24))
        >>> image[4:20, 4:20, 4:20] = np.linspace(80, 120, 16)  # An even cube, shaded along z.
        >>> corrected, field = mbfc.correct(image, spacing=(2, 2, 2))
        >>> np.allclose(corrected * field, image)
        True
        >>> bool(corrected[image > 0].std() < image[image > 0].std())
        True
    """
    configured_method = create_method(method, options)
    image = open_source(source, channel_first=channel_first)
    voxel_weights = fit_weights(
        image.scan,
        _open_mask(mask, source, channel_first=channel_first),
        _open_mask(weights, source, channel_first=channel_first),
        labels=mask_labels,
        resample=resample,
    )
    scan = _with_spacing(image.scan, spacing)
    estimate = estimate_scan(
        configured_method, scan, voxel_weights, volume=volume, device=device, series=image.series
    )
    if isinstance(source, str | os.PathLike):  # Other echoes may lie beside the file.
        estimate = replace(estimate, warnings=(*estimate.warnings, *partners_note(Path(source))))
    return _apply_estimate(estimate, image)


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

    Use this for echoes, or for any images from which a map will be computed. They are fitted as if
    they were the volumes of one series, and ``volume`` counts through that series. Real and
    imaginary parts are divided by their magnitude's field.

    Args:
        sources: A list of anything that :func:`correct` takes. Or one path, of a DICOM series or
            a PAR/REC file that holds several echoes or parts.
        method: This and all other arguments are those of :func:`correct`.

    Returns:
        A :class:`Correction` for each source, of that source's kind. For a single path they are in
        the order of its echoes: for each the magnitude, then any real and imaginary part.

    Raises:
        MbfcError: An input cannot be used, or the grids differ. The message names the images.

    Example:
        >>> import numpy as np
        >>> import mbfc
        >>> first_echo = np.full((32, 32), 100.0) * np.linspace(0.9, 1.1, 32)
        >>> first, second = mbfc.correct_together([first_echo, 0.6 * first_echo], "n4")
        >>> np.allclose(second.corrected / first.corrected, 0.6)
        True
    """
    configured_method = create_method(method, options)
    if isinstance(sources, str | os.PathLike):
        sources, skip_notes = parts_in(Path(sources))
        for note in skip_notes:
            warnings.warn(note, MbfcWarning, stacklevel=2)
    require(
        isinstance(sources, Iterable) and not hasattr(sources, "ndim"),
        "correct_together needs a list of images. For one image or series, use correct.",
    )
    sources = list(sources)
    images = [
        _numbered(open_source(source, channel_first=channel_first), index)
        for index, source in enumerate(sources)
    ]
    reference = common_reference(((image.scan, image.series) for image in images), volume)
    voxel_weights = fit_weights(
        reference.scan,
        _open_mask(mask, sources[0], channel_first=channel_first),
        _open_mask(weights, sources[0], channel_first=channel_first),
        labels=mask_labels,
        resample=resample,
    )
    scan = _with_spacing(reference.scan, spacing)
    estimate = estimate_scan(
        configured_method, scan, voxel_weights, device=device, series=reference.series
    )
    results = []
    for image in images:  # In a comprehension, warnings would point here instead of at the caller.
        results.append(_apply_estimate(reference.share(estimate, image.scan), image))
    return results


def _numbered(image: ImageAdapter, index: int) -> ImageAdapter:
    """Give an image that has no file name its place in the list, so that messages can name it."""
    if image.scan.name != "the image":
        return image
    return replace(image, scan=replace(image.scan, name=f"image {index}"))


def _open_mask(mask: Any, source: Any, *, channel_first: bool | None) -> Scan | None:
    """Open a mask or weights. Beside a channel-first source, it need not have a channel axis."""
    if mask is None:
        return None
    if channel_first and getattr(mask, "ndim", 0) == source.ndim:
        return open_source(mask, channel_first=True).scan
    return open_source(mask).scan


def _with_spacing(scan: Scan, spacing: Sequence[float] | None) -> Scan:
    """Give an array the affine of the caller's voxel size."""
    if spacing is None:
        return scan
    require(scan.affine is None, "spacing is for arrays; this image has its own. Leave it out.")
    is_slice = scan.grid_shape[2] == 1
    require(
        len(spacing) == 3 or (len(spacing) == 2 and is_slice),
        f"spacing needs one size for each spatial axis, not {spacing}.",
    )
    diagonal = np.ones(4)
    diagonal[: len(spacing)] = list(spacing)
    return replace(scan, affine=np.diag(diagonal))


def _apply_estimate(estimate: Estimate, image: ImageAdapter) -> Correction:
    """Issue an estimate's warnings, divide by its field, and return all in the caller's kind."""
    for message in estimate.warnings:
        warnings.warn(f"{image.scan.name}: {message}", MbfcWarning, stacklevel=3)
    field = positive_strides(to_device_of(estimate.field, image.series))
    foreground = positive_strides(to_device_of(estimate.foreground, image.series))
    return Correction(
        corrected=image.wrap(image.series / field[..., None], False),
        field=image.wrap(field, True),
        mask=image.wrap(foreground, True),
        strength=estimate.strength,
        warnings=estimate.warnings,
    )
