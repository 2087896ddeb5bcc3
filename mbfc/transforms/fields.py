"""From a network's log field to a corrected scan: smoothing, restoring the grid, and dividing."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import Transform
from torch import Tensor

from mbfc.backend.metatensors import Data, affine_of
from mbfc.correction.scale import finish_field
from mbfc.errors import require
from mbfc.io.geometry import Orientation
from mbfc.methods.prepared import prepared_volume
from mbfc.numerics.grids import Grid
from mbfc.numerics.separable import Separable
from mbfc.numerics.smoothing import check_smoothing, smooth_log_field
from mbfc.transforms.base import (
    DictionaryForm,
    image_tensor,
    optional_entry,
    required_entry,
    volume_shape,
    wrap_like,
)
from mbfc.transforms.scans import reference_volume


class SmoothLogField(Transform):
    """Smooth each channel of a ``(C, I, J)`` or ``(C, I, J, K)`` log field.

    The modes and their defaults are those of DeepN4 (Kanakaraj et al., 2024,
    https://doi.org/10.1007/s12021-024-09655-9).

    Args:
        mode: ``gaussian`` blurs the field itself, with mirrored edges. ``bspline`` fits a cubic
            spline to the log field. ``none`` changes nothing.
        sigma: The Gaussian's standard deviation, in voxels.
        radius: Where the Gaussian is cut off, in voxels. ``None`` means at four sigmas.
        spans: The spline's spans along each axis.

    Returns:
        The smooth log field, with the input's shape and kind.

    Example:
        >>> import torch
        >>> from mbfc.transforms import SmoothLogField
        >>> noisy = 0.1 * torch.randn(1, 32, 32, 32)
        >>> bool(SmoothLogField("bspline", spans=2)(noisy).std() < 0.02)
        True
    """

    def __init__(
        self, mode: str = "gaussian", *, sigma: float = 3.0, radius: int | None = 9, spans: int = 16
    ) -> None:
        check_smoothing(mode)
        require(sigma > 0 and spans >= 1, "sigma must be above 0, and spans 1 or more.")
        self.mode = mode
        self.sigma = sigma
        self.radius = radius
        self.spans = spans

    def __call__(self, log_field: Any) -> Any:
        smooth_channels = [
            smooth_log_field(
                channel, self.mode, sigma=self.sigma, radius=self.radius, spans=self.spans
            )
            for channel in image_tensor(log_field)
        ]
        return wrap_like(torch.stack(smooth_channels), log_field)


class SmoothLogFieldd(DictionaryForm):
    """Dictionary form of :class:`SmoothLogField`, which describes the arguments.

    Returns:
        A copy of the dictionary, with the log field under each key smoothed.

    Example:
        >>> import torch
        >>> from mbfc.transforms import SmoothLogFieldd
        >>> out = SmoothLogFieldd("pred", sigma=2)({"pred": 0.1 * torch.randn(1, 16, 16, 16)})
        >>> out["pred"].shape
        torch.Size([1, 16, 16, 16])
    """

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
        transform = SmoothLogField(mode, sigma=sigma, radius=radius, spans=spans)
        super().__init__(keys, transform, allow_missing_keys)


def to_native_grid(values: Tensor, *, working: Any, native: Any) -> Tensor:
    """Interpolate channel-first values from the grid of one image to that of another.

    Args:
        values: What to interpolate, with two or three spatial axes.
        working: An image on the grid of ``values``.
        native: An image on the wanted grid. The two may differ in axis order, voxel size and
            extent. Unless both have an affine, they are taken to cover the same field of view.

    Returns:
        ``(C, I, J, K)`` values. If ``native`` is 2D, then ``K`` is 1.
    """
    values, grid = _placed_on(native, values, working)
    return grid.restore(values)


def _placed_on(native: Any, values: Tensor, working: Any) -> tuple[Tensor, Grid]:
    """Return the values with their axes in the native order, and the grid on which they lie."""
    values = values.reshape(len(values), *volume_shape(values))
    if not (hasattr(working, "affine") and hasattr(native, "affine")):
        return values, Grid.stretched(volume_shape(native), values.shape[1:])

    # Reorder and flip the working axes until they run as the native ones do.
    working_to_native = np.linalg.inv(affine_of(native)) @ affine_of(working)
    orientation = Orientation.of(working_to_native)
    working_to_native = working_to_native @ orientation.index_map(values.shape[1:])
    values = torch.stack([orientation.to_ras(channel) for channel in values])
    step = working_to_native.diagonal()[:3]
    require(
        np.abs(working_to_native[:3, :3] / step - np.eye(3)).max() < 1e-3,
        "the field's grid is rotated against the scan's. Resample along the scan's own axes.",
    )
    size = tuple(values.shape[1:])
    middle = [(length - 1) / 2 for length in size]
    centre = working_to_native[:3] @ [*middle, 1]
    return values, Grid(volume_shape(native), size, tuple(step), tuple(centre))


class RestoreField(Transform):
    """Turn a network's log field on a coarse grid into the field of a scan.

    Call it as ``(log_field, image, working=None, weights=None)``:

    - ``log_field`` is ``(1, ...)``, on a grid whose axes are parallel to the scan's.
    - ``image`` is the scan, ``(C, I, J)`` or ``(C, I, J, K)``. It is never resampled.
    - ``working`` is the network's input. It lends its affine to a log field that has none.
    - ``weights`` is the user's mask on the scan's grid, which replaces the automatic foreground.

    Returns:
        The field, with one channel and the scan's grid and kind. It is scaled so that dividing by
        it keeps the mean of the foreground, and it is bounded outside the foreground.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RestoreField
        >>> scan = torch.full((1, 24, 20, 16), 100.0)
        >>> log_field = 5 + torch.linspace(-0.1, 0.1, 8).expand(1, 8, 8, 8)  # The 5 is arbitrary.
        >>> field = RestoreField()(log_field, scan)
        >>> field.shape
        torch.Size([1, 24, 20, 16])
        >>> round(float((scan / field).mean()))
        100
    """

    def __call__(self, log_field: Any, image: Any, working: Any = None, weights: Any = None) -> Any:
        volume, orientation = reference_volume(image, weights)
        values = image_tensor(log_field).to(volume.image.device)
        if working is None:
            working = log_field
        native_log_field = to_native_grid(values, working=working, native=image)[0]
        field, _ = finish_field(orientation.to_ras(native_log_field), volume)
        return wrap_like(orientation.to_stored(field).reshape(1, *image.shape[1:]), image)


class RestoreFieldd(DictionaryForm):
    """Dictionary form of :class:`RestoreField`.

    Args:
        keys: The log fields, each ``(1, ...)`` on a coarse grid.
        scan_key: The scan, on its own grid.
        grid_key: The network's input. By default a log field's own affine says where it lies.
        weights_key: The user's mask on the scan's grid. If the data has it, it is the foreground.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with a field on the scan's grid in place of each log field.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RestoreFieldd
        >>> data = {"scan": torch.ones(1, 24, 20, 16), "field": torch.zeros(1, 8, 8, 8)}
        >>> RestoreFieldd("field")(data)["field"].shape
        torch.Size([1, 24, 20, 16])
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
        self.scan_key = scan_key
        self.grid_key = grid_key
        self.weights_key = weights_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            working = optional_entry(data, self.grid_key, self, "grid_key")
            scan = required_entry(data, self.scan_key, self, "scan_key")
            out[key] = self.transform(data[key], scan, working, data.get(self.weights_key))
        return out

    def unevaluated(self, data: Data) -> Separable | None:
        """Return the log field with none of this step's work done, for ``mbfc correct`` to do.

        The result is ``None`` unless there is one key, and the very scan and mask that the command
        has prepared.
        """
        scan = required_entry(data, self.scan_key, self, "scan_key")
        if len(self.keys) > 1 or prepared_volume(data, scan, data.get(self.weights_key)) is None:
            return None
        log_field = required_entry(data, self.keys[0], self, "keys")
        working = optional_entry(data, self.grid_key, self, "grid_key")
        values = image_tensor(log_field).to(scan.device)
        values, grid = _placed_on(scan, values, log_field if working is None else working)
        return Separable(values[0], [grid.interpolation(axis) for axis in range(3)])


class RemoveField(Transform):
    """Divide an image by a field on the same grid.

    Call it as ``(image, field)``. The image is ``(C, I, J)`` or ``(C, I, J, K)``, and may be
    complex. The field is positive, and has one channel or as many as the image.

    Returns:
        The corrected image, with the input's shape, kind and metadata.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RemoveField
        >>> RemoveField()(torch.tensor([[[50.0, 200.0]]]), torch.tensor([[[0.5, 2.0]]]))
        tensor([[[100., 100.]]])
    """

    def __call__(self, image: Any, field: Any) -> Any:
        values = image_tensor(image, allow_complex=True)
        divisor = image_tensor(field)
        require(
            divisor.shape[1:] == values.shape[1:],
            f"the field's shape is {tuple(divisor.shape)}, but the image's is "
            f"{tuple(values.shape)}. Put RestoreField before this transform.",
        )
        require(
            (divisor.isfinite() & (divisor > 0)).all(),
            "a field must be finite and positive. Is this a log field?",
        )
        return wrap_like(values / divisor.to(values), image)


class RemoveFieldd(DictionaryForm):
    """Dictionary form of :class:`RemoveField`.

    Args:
        keys: The images.
        field_key: The field, on their grid.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with each image divided by the field.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RemoveFieldd
        >>> data = {"t1": torch.tensor([[[50.0, 200.0]]]), "field": torch.tensor([[[0.5, 2.0]]])}
        >>> RemoveFieldd("t1")(data)["t1"]
        tensor([[[100., 100.]]])
    """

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
            field = required_entry(data, self.field_key, self, "field_key")
            out[key] = self.transform(data[key], field)
        return out


SmoothLogFieldD = SmoothLogFieldDict = SmoothLogFieldd
RestoreFieldD = RestoreFieldDict = RestoreFieldd
RemoveFieldD = RemoveFieldDict = RemoveFieldd
