"""Bias-field correction as a layer of a larger network."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mbfc.backend.arrays import to_numpy
from mbfc.backend.metatensors import affine_of, plain
from mbfc.correction.estimate import estimate_field
from mbfc.correction.scans import mean_volume
from mbfc.errors import BlankError, MbfcWarning, naming, require
from mbfc.io.geometry import voxel_sizes
from mbfc.io.masks import fit_weights
from mbfc.io.scan import COMPLEX, Scan
from mbfc.methods import DEFAULT, create_method
from mbfc.methods.base import Method
from mbfc.methods.pairfit.method import PairFit
from mbfc.methods.papers import UBC, Bundled
from mbfc.methods.trained import Trained
from mbfc.networks.exporting import graph_of


class BiasCorrection(nn.Module):
    """Correct each scan of a batch as :func:`mbfc.correct` does, with gradients.

    Call it with ``(B, C, I, J, K)`` magnitudes, and perhaps a ``(B, 1, I, J, K)`` ``mask``. The
    method's network is the attribute ``network``, and is part of the state dict. With ``deepn4``
    and ``ubc``, ``torch.onnx.export`` exports the whole layer, for one shape.

    Args:
        method: A name from ``mbfc methods``, or a bundle's folder.
        spacing: The voxel size in mm along the three axes. By default a MetaTensor's affines give
            it, and other tensors have 1 mm. Their axes are taken to be in RAS order.
        trainable: Let gradients reach the network's parameters. Otherwise they are frozen.
        channel_wise: Fit a field to each channel, as different contrasts need. By default the
            channels are a series, and share one field.
        on_blank: ``raise`` or ``keep``, for a scan or a channel with nothing to fit.
        **options: The method's options.

    Returns:
        The corrected scans, as float32. With ``return_field=True``, the pair ``(corrected,
        field)``. The field has one channel, unless ``channel_wise`` is set.

    Example:
        >>> import torch
        >>> from mbfc.networks import BiasCorrection
        >>> scans = torch.linspace(90, 110, 16).expand(2, 1, 16, 16, 16)  # Even cubes, but shaded.
        >>> corrected, field = BiasCorrection("n4", spacing=(4, 4, 4))(scans, return_field=True)
        >>> torch.allclose(corrected * field, scans)
        True
        >>> bool(corrected.std() < scans.std() / 2)
        True
    """

    def __init__(
        self,
        method: str = DEFAULT,
        *,
        spacing: Sequence[float] | None = None,
        trainable: bool = False,
        channel_wise: bool = False,
        on_blank: str = "raise",
        **options: Any,
    ) -> None:
        super().__init__()
        require(
            spacing is None or (np.shape(spacing) == (3,) and min(spacing) > 0),
            f"spacing needs a size above 0 for each of three axes, not {spacing}.",
        )
        require(on_blank in ("raise", "keep"), f"on_blank must be raise or keep, not {on_blank!r}.")
        self.on_blank = on_blank
        self.method = create_method(method, options)
        self.spacing = None if spacing is None else tuple(float(size) for size in spacing)
        self.channel_wise = channel_wise
        self.network = self._copy_of_network().requires_grad_(trainable)
        # A bundle's steps are kept, so that the layer does not need its files again.
        self._steps = None
        if isinstance(self.method, Bundled):
            self._steps = replace(self.method.configured_pipeline("cpu"), network=None)
        require(
            not trainable or list(self.network.parameters()),
            f"{method} has no weights to train. Leave out trainable, or choose another method.",
        )
        require(
            not (trainable and self._trains_on_each_scan),
            "with steps, ubc trains a copy of its network on each scan, so no gradient reaches "
            "the layer's. Leave out steps or trainable.",
        )

    def train(self, mode: bool = True) -> "BiasCorrection":
        """Set the mode, but keep the network's batch statistics frozen.

        A scan's correction must not depend on the mode, nor on the other scans of its batch.
        """
        super().train(mode)
        self.network.eval()
        return self

    def forward(
        self, scans: Tensor, mask: Tensor | None = None, return_field: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        require(
            not torch.jit.is_tracing(),
            "tracing would freeze the example's thresholds. Use torch.export, or "
            "torch.onnx.export with dynamo=True.",
        )
        _check_batch(scans, mask)
        require(
            all(weight.dtype == torch.float32 for weight in self.network.parameters()),
            "this layer works in float32. Call its float() after casting the rest of the model.",
        )
        values = plain(scans).float()
        if torch.compiler.is_exporting():
            require(mask is None, "an exported layer takes no mask. Leave it out.")
            field = self._fields_for_export(values)
        else:
            # Half precision is too coarse for a field, and for the sums behind it.
            with torch.autocast(values.device.type, enabled=False):
                field = self._fields(values, self._affines(scans), mask, self.network)
        corrected = _like(values / field, scans)
        return (corrected, _like(field, scans)) if return_field else corrected

    @property
    def _trains_on_each_scan(self) -> bool:
        return isinstance(self.method, UBC) and bool(self.method.steps)

    def _copy_of_network(self) -> nn.Module:
        if not isinstance(self.method, Trained):
            return nn.Identity()
        return deepcopy(self.method.network("cpu"))  # The method's own is shared between calls.

    def _affines(self, scans: Tensor) -> list[np.ndarray]:
        affines = [affine_of(scans[index]) for index in range(len(scans))]
        if self.spacing is not None:
            for affine in affines:  # The axes keep their directions.
                affine[:3, :3] *= np.divide(self.spacing, voxel_sizes(affine))
        return affines

    def _method_with(self, network: nn.Module) -> Method:
        """Return the method with another network in place of the one that it has loaded."""
        if self._steps is not None:
            return replace(self._steps, network=network)
        if isinstance(self.method, PairFit):
            return partial(self.method.fit, network=network)
        return self.method

    def _fields(
        self, values: Tensor, affines: list[np.ndarray], mask: Tensor | None, network: nn.Module
    ) -> Tensor:
        """Return the fields of a batch. Each scan is fitted by itself."""
        method = self._method_with(network)
        channels = list(range(values.shape[1]))
        groups = [[channel] for channel in channels] if self.channel_wise else [channels]
        fields = []
        for index, (scan, affine) in enumerate(zip(values, affines, strict=True)):
            name = f"scan {index} of the batch"
            own_mask = None if mask is None else plain(mask)[index, 0]
            for group in groups:
                reference = mean_volume(scan.movedim(0, -1), group)
                fields.append(self._field(method, reference, affine, own_mask, name))
        return torch.stack(fields).unflatten(0, (len(values), len(groups)))

    def _field(
        self, method: Method, volume: Tensor, affine: np.ndarray, mask: Tensor | None, name: str
    ) -> Tensor:
        try:
            with naming(name):
                estimate = estimate_field(method, volume, affine, _voxels_to_fit(mask))
        except BlankError:
            if self.on_blank == "raise":
                raise
            return torch.ones_like(volume)
        for message in estimate.warnings:
            warnings.warn(f"{name}: {message}", MbfcWarning, stacklevel=2)
        return estimate.field

    def _fields_for_export(self, values: Tensor) -> Tensor:
        """Return the fields through a recording of the steps, which an exporter can follow."""
        require(
            isinstance(self.method, Bundled) and not self._trains_on_each_scan,
            "a method that fits its field to each scan cannot be exported. Use deepn4, or ubc "
            "without steps.",
        )
        shape = [int(length) for length in values.shape]
        affines = [np.diag([*(self.spacing or (1.0, 1.0, 1.0)), 1.0])] * shape[0]

        def find_fields(scans: Tensor, network: nn.Module) -> Tensor:
            return self._fields(scans, affines, None, network)

        graph = graph_of(find_fields, self._copy_of_network, shape)
        return graph([values, *self.network.state_dict(keep_vars=True).values()])


def _check_batch(scans: Tensor, mask: Tensor | None) -> None:
    require(
        scans.ndim == 5,
        f"expected a batch of shape (B, C, I, J, K), not {tuple(scans.shape)}. For slices, add a "
        "last axis of length 1.",
    )
    require(not scans.is_complex(), COMPLEX)
    if mask is not None:
        wanted = (len(scans), 1, *scans.shape[2:])
        require(
            mask.shape == wanted,
            f"the mask's shape is {tuple(mask.shape)}, but these scans need {wanted}.",
        )


def _voxels_to_fit(mask: Tensor | None) -> np.ndarray | None:
    """Read an ``(I, J, K)`` mask by the rules of :func:`mbfc.correct`."""
    if mask is None:
        return None
    as_scan = Scan(to_numpy(mask.float()), None, "of that scan")
    return fit_weights(as_scan, as_scan, None)


def _like(values: Tensor, scans: Any) -> Tensor:
    """Give a result the metadata of the scans, if they are a MetaTensor."""
    if not hasattr(scans, "meta"):
        return values
    return type(scans)(values).copy_meta_from(scans)
