"""Taking out of a volume what would mislead the fit: a border of zeros, and clipped voxels."""

from dataclasses import replace

from mbfc.backend.arrays import Array, detached, namespace, slabs
from mbfc.backend.threads import parallel_map
from mbfc.methods.base import Volume
from mbfc.numerics.masks import automatic_foreground, mean_within

_CLIPPED_SHARE = 0.01  # Of the foreground. Fewer voxels at the highest value do no harm.
_MOST_CLIPPED = 0.8  # With more of the foreground left out, nothing could be fitted.
_NEAR_CEILING = 0.9  # A voxel above this share of the highest value is near it.
_FEWEST_NEAR_CEILING = 0.02  # As a share of the count of voxels at that value.


def without_zero_border(volume: Volume) -> tuple[Volume, tuple[slice, ...]]:
    """Crop the slices that hold only zeros, and return the crop and where it lies.

    Such zeros were not measured. The fit would take them for air, and so see an edge where the
    object fills its field of view.
    """
    values = detached(volume.image)
    box = tuple(_measured_slices(values, axis) for axis in range(3))
    shape = values[box].shape
    if shape == values.shape or sum(length > 1 for length in shape) < 2:
        return volume, (slice(0, None),) * 3
    return crop_as_own_scan(volume, box), box


def crop_as_own_scan(volume: Volume, box: tuple[slice, ...]) -> Volume:
    """Crop a volume, and give the crop the foreground and the scale that it would get alone.

    What was cut off then has no effect at all on the fit.
    """
    image, foreground = volume.image[box], volume.foreground[box]
    if volume.weights is not None:  # The caller's mask has set the foreground and the scale.
        return replace(volume, image=image, foreground=foreground, weights=volume.weights[box])
    own_foreground = automatic_foreground(image, volume.spacing)
    if own_foreground.any():
        foreground = own_foreground
    return replace(volume, image=image, foreground=foreground, unit=mean_within(image, foreground))


def _measured_slices(image: Array, axis: int) -> slice:
    """Return the range from the first to the last slice along an axis that is not all zero."""
    slices = namespace(image).moveaxis(image, axis, 0)
    first = next(index for index in range(len(slices)) if slices[index].any())
    last = next(index for index in reversed(range(len(slices))) if slices[index].any())
    return slice(first, last + 1)


def without_clipped_voxels(volume: Volume) -> Volume:
    """Leave out the voxels that were cut off at the image's highest value, with a warning.

    They would look like one flat tissue with no field.
    """
    xp, values = namespace(volume.image), detached(volume.image)
    ceiling = values.max()

    def count_at_ceiling(rows: slice) -> int:
        return int(xp.count_nonzero((values[rows] == ceiling) & volume.foreground[rows]))

    count = sum(parallel_map(count_at_ceiling, slabs(values)))
    share = count / int(xp.count_nonzero(volume.foreground))
    if share < _CLIPPED_SHARE or count < 2:
        return volume
    clipped = values == ceiling
    # Clipping cuts through a spread of values. A flat region of a drawn phantom has none near it.
    near_ceiling = (values > _NEAR_CEILING * ceiling) & ~clipped
    if int(xp.count_nonzero(near_ceiling)) < _FEWEST_NEAR_CEILING * count:
        return volume
    can_be_left_out = share <= _MOST_CLIPPED
    effect = "was left out of the fit" if can_be_left_out else "hides the field"
    volume.warnings.append(
        f"{100 * share:.0f} % of the foreground is clipped at the highest value, and {effect}. "
        "Those voxels stay wrong, so convert the scan again if you can."
    )
    if not can_be_left_out:
        return volume
    kept = ~clipped
    weights = None if volume.weights is None else volume.weights * kept
    return replace(
        volume, image=volume.image * kept, foreground=volume.foreground & kept, weights=weights
    )
