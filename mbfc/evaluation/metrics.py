"""Figures of merit for one image.

Each takes arrays or tensors of any shape, and masks of the same shape whose non-zero voxels count.
None changes when the image is multiplied by a constant, since a correction leaves that open.
"""

from typing import Any

import torch
from torch import Tensor

from mbfc.backend.metatensors import plain
from mbfc.errors import require
from mbfc.numerics.similarity import ssim_map


def _values_in(image: Any, mask: Any = None) -> Tensor:
    """Return the voxels in a mask, or all voxels, as a float64 vector."""
    values = plain(image).detach().cpu()  # Not every GPU has float64.
    if mask is not None:
        require(
            tuple(mask.shape) == tuple(values.shape),
            f"the mask's shape is {tuple(mask.shape)}, but the image's is {tuple(values.shape)}.",
        )
        values = values[plain(mask).cpu() != 0]
    require(values.numel() > 1, "the mask selects fewer than two voxels. Check its labels.")
    return values.double().flatten()


def cv(image: Any, mask: Any) -> float:
    """Measure the coefficient of variation within one tissue: ``s.d. / mean``.

    Lower is better. But a method that erases contrast lowers it too, so check :func:`cjv` as well.

    Args:
        image: An array or a tensor, of any shape.
        mask: The tissue, in the same shape.

    Returns:
        A fraction: 0.1 means 10 %.

    Example:
        >>> import numpy as np
        >>> from mbfc.evaluation import cv
        >>> image = np.array([0.0, 90, 100, 110])
        >>> cv(image, mask=image > 0)
        0.1
    """
    values = _values_in(image, mask)
    return float(values.std() / values.mean())


def cjv(image: Any, grey: Any, white: Any) -> float:
    """Measure the coefficient of joint variation: how much two tissues' intensities overlap.

    It is ``(s.d. of grey + s.d. of white) / |mean of grey - mean of white|``. It rises if a method
    leaves shading, and also if it erases contrast.

    Args:
        image: An array or a tensor, of any shape.
        grey: The mask of one tissue, in the same shape.
        white: The mask of the other.

    Returns:
        A ratio. Lower is better.

    Example:
        >>> import numpy as np
        >>> from mbfc.evaluation import cjv
        >>> image = np.array([50.0, 60, 70, 90, 100, 110])
        >>> cjv(image, grey=image < 80, white=image > 80)
        0.5
    """
    grey_values, white_values = _values_in(image, grey), _values_in(image, white)
    contrast = (grey_values.mean() - white_values.mean()).abs()
    return float((grey_values.std() + white_values.std()) / contrast)


def cnr(image: Any, grey: Any, white: Any) -> float:
    """Measure the contrast-to-noise ratio: the gap between two tissues' means, over their s.d.

    The s.d. is pooled, so the larger tissue counts more.

    Args:
        image: An array or a tensor, of any shape.
        grey: The mask of one tissue, in the same shape.
        white: The mask of the other.

    Returns:
        A ratio. Higher is better.

    Example:
        >>> import numpy as np
        >>> from mbfc.evaluation import cnr
        >>> image = np.array([50.0, 60, 70, 90, 100, 110])
        >>> cnr(image, grey=image < 80, white=image > 80)
        4.0
    """
    grey_values, white_values = _values_in(image, grey), _values_in(image, white)
    grey_freedom, white_freedom = len(grey_values) - 1, len(white_values) - 1
    sum_of_squares = grey_freedom * grey_values.var() + white_freedom * white_values.var()
    pooled_sd = (sum_of_squares / (grey_freedom + white_freedom)).sqrt()
    return float((grey_values.mean() - white_values.mean()).abs() / pooled_sd)


def psnr(image: Any, reference: Any, mask: Any = None) -> float:
    """Measure the peak signal-to-noise ratio, after scaling the image to the reference's mean.

    Args:
        image: An array or a tensor, of any shape.
        reference: The true image, in the same shape. Its brightest voxel is the peak.
        mask: The voxels that count. By default all do.

    Returns:
        The ratio in dB. Higher is better.

    Example:
        >>> import numpy as np
        >>> from mbfc.evaluation import psnr
        >>> round(psnr(np.array([1.0, 99]), reference=np.array([0.0, 100])))
        40
    """
    values, truth = _values_in(image, mask), _values_in(reference, mask)
    error = values * (truth.mean() / values.mean()) - truth
    return float(10 * (truth.max() ** 2 / error.square().mean()).log10())


def ssim(image: Any, reference: Any, mask: Any = None) -> float:
    """Measure the mean structural similarity, after scaling the image to the reference's mean.

    The window is the Gaussian of Wang et al., 2004 (https://doi.org/10.1109/TIP.2003.819861).

    Args:
        image: An array or a tensor of ``(I, J)`` or ``(I, J, K)``. Every axis counts as spatial.
        reference: The true image, in the same shape.
        mask: The voxels over which to average. By default all.

    Returns:
        A number up to 1, which means that the images are the same.

    Example:
        >>> import numpy as np
        >>> from mbfc.evaluation import ssim
        >>> reference = np.random.default_rng(0).uniform(size=(16, 16))
        >>> round(ssim(3 * reference, reference), 3)
        1.0
    """
    values, truth = _values_in(image, mask), _values_in(reference, mask)
    scaled = plain(image).cpu().double() * (truth.mean() / values.mean())
    similarity = ssim_map(
        scaled,
        plain(reference).cpu().double(),
        data_range=float(truth.max()),
        spatial_dims=scaled.ndim,
    )
    return float(_values_in(similarity, mask).mean())


def dice(first: Any, second: Any) -> float:
    """Measure the overlap of two masks: twice their intersection, over the sum of their sizes.

    Args:
        first: An array or a tensor, of any shape.
        second: Another, in the same shape.

    Returns:
        A number from 0 to 1. Two empty masks agree fully.

    Example:
        >>> import numpy as np
        >>> from mbfc.evaluation import dice
        >>> dice(np.array([1, 1, 0]), np.array([0, 1, 1]))
        0.5
    """
    first_mask, second_mask = plain(first) != 0, plain(second) != 0
    require(
        first_mask.shape == second_mask.shape,
        f"the masks differ in shape: {tuple(first_mask.shape)} and {tuple(second_mask.shape)}.",
    )
    total_size = int(first_mask.sum() + second_mask.sum())
    if total_size == 0:
        return 1.0
    return 2 * int((first_mask & second_mask).sum()) / total_size


def field_error(field: Any, truth: Any, mask: Any = None) -> float:
    """Measure how far a field is from the true one: the s.d. of ``log(field / truth)``.

    Args:
        field: The estimated multiplicative field, as an array or a tensor of any shape.
        truth: The true field, in the same shape.
        mask: The voxels that count. By default all do.

    Returns:
        A fraction: 0.01 means that a typical voxel is left about 1 % too bright or too dark.

    Example:
        >>> import numpy as np
        >>> from mbfc.evaluation import field_error
        >>> truth = np.array([0.9, 1.0, 1.1])
        >>> field_error(2 * truth, truth)  # A constant factor is no error.
        0.0
        >>> round(field_error(np.ones(3), truth), 2)
        0.1
    """
    return float(torch.log(_values_in(field, mask) / _values_in(truth, mask)).std())
