"""From a network's log field to a corrected scan."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import Transform
from torch import Tensor

from mbfc.backend.metatensors import Data, affine_of
from mbfc.correction.estimate import finish_field
from mbfc.errors import require
from mbfc.io.geometry import Orientation
from mbfc.numerics.grids import Grid
from mbfc.numerics.smoothing import check_smoothing, smooth_log_field
from mbfc.transforms.base import EachKey, channels, entry, like
from mbfc.transforms.scans import reference_volume


class SmoothLogField(Transform):
    """Smooth a channel-first log field, in one of DeepN4's three ways.

    Args:
        mode: ``gaussian``, ``bspline`` (a least-squares cubic spline) or ``none``.
        sigma: The Gaussian's standard deviation, in voxels. Edges are mirrored.
        radius: Where it is cut off, in voxels.
        spans: The spline's spans per axis.
    """

    def __init__(
        self, mode: str = "gaussian", *, sigma: float = 3.0, radius: int | None = 9, spans: int = 16
    ) -> None:
        check_smoothing(mode)
        require(sigma > 0 and spans >= 1, "sigma must be above 0, and spans 1 or more.")
        self.mode = mode
        self.sizes: dict[str, Any] = {"sigma": sigma, "radius": radius, "spans": spans}

    def __call__(self, log_field: Any) -> Any:
        smooth = [smooth_log_field(one, self.mode, **self.sizes) for one in channels(log_field)]
        return like(torch.stack(smooth), log_field)


class SmoothLogFieldd(EachKey):
    """Dictionary form of :class:`SmoothLogField`."""

    def __init__(
        self,
        keys: KeysCollection,
        mode: str = "gaussian",
        *,
        sigma: float = 3.0,
        radius: int | None = 9,
        spans: int = 16,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(
            keys, SmoothLogField(mode, sigma=sigma, radius=radius, spans=spans), allow_missing_keys
        )


def to_native(values: Tensor, working: Any, image: Any) -> Tensor:
    """Interpolate ``(C, ...)`` values from the grid of ``working`` to that of ``image``.

    The two may differ in axis order, voxel size and extent. Without affines they are taken to
    cover the same field of view. The result has three spatial axes.
    """
    values, shape = values.reshape(*(*values.shape, 1)[:4]), (*image.shape[1:], 1)[:3]
    if not (hasattr(working, "affine") and hasattr(image, "affine")):
        return Grid.stretched(shape, values.shape[1:]).restore(values)
    index_map = np.linalg.inv(affine_of(image)) @ affine_of(working)
    turn = Orientation.of(index_map)
    index_map = index_map @ turn.index_map(values.shape[1:])
    values = torch.stack([turn.to_ras(channel) for channel in values])
    step = index_map.diagonal()[:3]
    require(
        np.abs(index_map[:3, :3] / step - np.eye(3)).max() < 1e-3,
        "the field's grid is rotated against the scan's. Resample along the scan's own axes.",
    )
    centre = index_map[:3] @ [*((n - 1) / 2 for n in values.shape[1:]), 1]
    return Grid(shape, tuple(values.shape[1:]), tuple(step), tuple(centre)).restore(values)


class RestoreField(Transform):
    """Turn a log field on a working grid into the field of a scan.

    The result lies on the scan's grid, is bounded outside the object, and keeps the mean of the
    foreground. Only the field is resampled.
    """

    def __call__(self, log_field: Any, image: Any, working: Any = None, weights: Any = None) -> Any:
        """``working`` lends its affine to a log field that a network returned without one."""
        volume, turn = reference_volume(image, weights)
        values = channels(log_field).to(volume.image.device)
        native = to_native(values, log_field if working is None else working, image)[0]
        field = turn.to_stored(finish_field(turn.to_ras(native), volume)[0])
        return like(field.reshape(1, *image.shape[1:]), image)


class RestoreFieldd(EachKey):
    """Dictionary form of :class:`RestoreField`.

    Args:
        keys: Log fields, which become fields.
        scan_key: The scan on its native grid.
        grid_key: The network's input. By default a log field's own affine is used.
        weights_key: The user's mask on the scan's grid, which if present is the foreground.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        scan_key: Hashable = "scan",
        grid_key: Hashable | None = None,
        weights_key: Hashable | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, RestoreField(), allow_missing_keys)
        self.scan_key, self.grid_key, self.weights_key = scan_key, grid_key, weights_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            working = (
                None if self.grid_key is None else entry(data, self.grid_key, self, "grid_key")
            )
            out[key] = self.transform(
                out[key],
                entry(data, self.scan_key, self, "scan_key"),
                working,
                data.get(self.weights_key),
            )
        return out


class RemoveField(Transform):
    """Divide a channel-first image, which may be complex, by a field on the same grid."""

    def __call__(self, image: Any, field: Any) -> Any:
        values, divisor = channels(image, allow_complex=True), channels(field)
        require(
            divisor.shape[1:] == values.shape[1:],
            f"the field's shape is {tuple(divisor.shape)}, but the image's is "
            f"{tuple(values.shape)}. Put RestoreField before this transform.",
        )
        require(
            (divisor.isfinite() & (divisor > 0)).all(),
            "a field must be finite and positive. Is this a log field?",
        )
        return like(values / divisor.to(values), image)


class RemoveFieldd(EachKey):
    """Dictionary form of :class:`RemoveField`. The field is read from ``field_key``."""

    def __init__(
        self,
        keys: KeysCollection,
        *,
        field_key: Hashable = "field",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, RemoveField(), allow_missing_keys)
        self.field_key = field_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            out[key] = self.transform(out[key], entry(data, self.field_key, self, "field_key"))
        return out


SmoothLogFieldD = SmoothLogFieldDict = SmoothLogFieldd
RestoreFieldD = RestoreFieldDict = RestoreFieldd
RemoveFieldD = RemoveFieldDict = RemoveFieldd
