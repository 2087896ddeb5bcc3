"""Figures of merit for one image. Each takes arrays or tensors, and ignores a global factor."""

from typing import Any

import torch
from torch import Tensor

from mbfc.backend.metatensors import plain
from mbfc.errors import require
from mbfc.numerics.similarity import ssim_map


def _inside(image: Any, mask: Any = None) -> Tensor:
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
    """Coefficient of variation in one tissue. Erasing contrast lowers it too: see CJV."""
    values = _inside(image, mask)
    return float(values.std() / values.mean())


def cjv(image: Any, grey: Any, white: Any) -> float:
    """Coefficient of joint variation: two tissues' summed s.d. over the gap between their means."""
    first, second = _inside(image, grey), _inside(image, white)
    return float((first.std() + second.std()) / (first.mean() - second.mean()).abs())


def cnr(image: Any, grey: Any, white: Any) -> float:
    """Contrast-to-noise ratio: the gap between two tissues' means over their pooled s.d."""
    first, second = _inside(image, grey), _inside(image, white)
    squares = (len(first) - 1) * first.var() + (len(second) - 1) * second.var()
    return float(
        (first.mean() - second.mean()).abs() / (squares / (len(first) + len(second) - 2)).sqrt()
    )


def psnr(image: Any, reference: Any, mask: Any = None) -> float:
    """Peak signal-to-noise ratio in dB, after matching the means. The peak is the reference's."""
    values, truth = _inside(image, mask), _inside(reference, mask)
    error = values * (truth.mean() / values.mean()) - truth
    return float(10 * (truth.max() ** 2 / error.square().mean()).log10())


def ssim(image: Any, reference: Any, mask: Any = None) -> float:
    """Mean structural similarity, after matching the means."""
    values, truth = _inside(image, mask), _inside(reference, mask)
    first = plain(image).cpu().double() * (truth.mean() / values.mean())
    similarity = ssim_map(first, plain(reference).cpu().double(), float(truth.max()), first.ndim)
    return float(_inside(similarity, mask).mean())


def dice(first: Any, second: Any) -> float:
    """Overlap of two masks. Two empty masks agree fully."""
    a, b = plain(first) != 0, plain(second) != 0
    require(
        a.shape == b.shape, f"the masks differ in shape: {tuple(a.shape)} and {tuple(b.shape)}."
    )
    total = int(a.sum() + b.sum())
    return 2 * int((a & b).sum()) / total if total else 1.0


def field_error(field: Any, truth: Any, mask: Any = None) -> float:
    """Standard deviation of the log of the ratio of two fields: 0.01 is about 1 %."""
    return float(torch.log(_inside(field, mask) / _inside(truth, mask)).std())
