"""Running a 2D network only on the slices that show something."""

from typing import Any

from monai.inferers import SliceInferer
from torch import Tensor

from mbfc.errors import require


class SparseSliceInferer(SliceInferer):
    """MONAI's ``SliceInferer``, except that a slice of zeros does not go through the network.

    Such a slice gets a log field of 0. The network's only input is a batch of slices, and it must
    return one channel of their size. The arguments are those of ``SliceInferer``.
    :class:`mbfc.transforms.CutSlicesd` can blank the slices that miss the object, which are up to
    four in ten of those around a head.

    Returns:
        Called as ``(inputs, network)`` on ``(B, C, slices, H, W)``, the log fields, which are
        ``(B, 1, slices, H, W)``.

    Example:
        >>> import torch
        >>> from mbfc.inferers import SparseSliceInferer
        >>> slices = torch.tensor([0.0, 2.0, 0.0]).reshape(1, 1, 3, 1, 1)
        >>> SparseSliceInferer(roi_size=(1, 1))(slices, lambda image: image + 1).flatten().tolist()
        [0.0, 3.0, 0.0]
    """

    def network_wrapper(self, network: Any, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Run the network on one batch of slices. MONAI calls this."""
        shows_something = x.flatten(1).any(1)
        log_fields = x.new_zeros(len(x), 1, *x.shape[2:])
        if shows_something.any():
            found: Any = super().network_wrapper(network, x[shows_something], *args, **kwargs)
            require(
                isinstance(found, Tensor) and found.shape[1:] == log_fields.shape[1:],
                "the network must return one channel of the slices' size. Use SliceInferer.",
            )
            log_fields[shows_something] = found.to(log_fields)
        return log_fields
