"""Drafts whose anatomy is real: CT, quantitative maps, twins and scans."""

from collections.abc import Sequence

import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import otsu_mask
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import log_uniform
from mbfc.training.default_method.anatomy import GREY, WHITE, brightness
from mbfc.training.default_method.contrasts import ct_as_mri, recast, remapped
from mbfc.training.default_method.drafts import Draft, Truth
from mbfc.training.default_method.poses import Poser
from mbfc.training.default_method.textures import add_texture


def from_ct(data: Data, poser: Poser) -> Draft:
    """Give a CT, which has no field, the shades of an MRI."""
    rng = poser.rng
    (image,), spacing = poser.pose(
        ct_as_mri(data["ct"], rng)[None], data["spacing"], crop_share=0.35
    )
    if rng.rand() < 0.12:  # A long body, from smaller copies that mirror each other.
        smaller = [max(1, int(0.7 * length)) for length in image.shape]
        image = Grid.stretched(image.shape, smaller).sample(image)
        image = torch.cat([image.flip(2) if n % 2 else image for n in range(rng.randint(3, 6))], 2)
    if rng.rand() < 0.4:  # Bands of brightness stand in for tissues.
        bands = (3 * image / brightness(image) + 0.7).clamp(0, 5).long()
        image = add_texture(image, bands, spacing, rng, log_uniform(rng, 0.015, 0.12))
    return Draft.without_field(image, spacing, rng)


def from_map(data: Data, poser: Poser) -> Draft:
    """Take a quantitative map, which has real texture and real gradients but no field."""
    return _map_draft(data["map"], data["map"] > 0, data["spacing"], poser)


def from_ratio(data: Data, poser: Poser) -> Draft:
    """Make a map from the ratio of twins, in which their field cancels."""
    rng, pair, spacing = poser.rng, data["ratio"], data["spacing"]
    if rng.rand() < 0.5:
        pair = gaussian_smooth(pair, [0.7 * min(spacing) / size for size in spacing])
    blurred = gaussian_smooth(pair[0], [min(spacing) / size for size in spacing])
    inside = otsu_mask(blurred, rng.randint(3, 6)) & (pair > 0).all(0)
    values = (pair[1] + 1e-6) / (pair[0] + 1e-6)
    if rng.rand() < 0.5 and values[inside].median() < 0.7:  # A rate of decay.
        values = -values.log()
    return _map_draft(values, inside, spacing, poser)


def _map_draft(values: Tensor, inside: Tensor, spacing: Sequence[float], poser: Poser) -> Draft:
    rng = poser.rng
    volumes = torch.stack([remapped(values, inside, rng), inside.float()])
    (image, share_inside), spacing = poser.pose(volumes, spacing)
    kept = None
    if rng.rand() < 0.65:  # Most maps are cut out along a hard edge.
        kept = share_inside > 0.5
        image = image / share_inside.clamp(min=0.5) * kept
    draft = Draft.without_field(image, spacing, rng, noise=log_uniform(rng, 0.002, 0.03))
    draft.kept = kept
    return draft


def from_twins(data: Data, poser: Poser) -> Draft:
    """Mix two contrasts of one excitation into two others. Every geometric mean has their field."""
    rng = poser.rng
    twins = _often_normalised(data["twins"], data["own"], rng)
    (first, second), spacing = poser.pose(twins, data["spacing"], crop_share=0.2)
    mask = otsu_mask(first, 4) & otsu_mask(second, 4)
    low_share = rng.choice([0, rng.uniform(0, 0.3)])
    high_share = rng.choice([1, rng.uniform(0.6, 1)])
    shares = rng.permutation([low_share, high_share])
    if rng.rand() < 0.33:  # One contrast, which must agree with itself.
        shares[1] = shares[0]
    power = rng.choice([1, rng.uniform(0.7, 1.25)])  # Both then have this power of the field.
    image, twin = (first ** (power * share) * second ** (power * (1 - share)) for share in shares)
    return Draft(image, mask, spacing, Truth.TWIN, twin=twin)


def from_head_scan(data: Data, poser: Poser) -> Draft:
    """Take a raw head. With tissue labels it may be recast, or be judged by its tissues."""
    rng, image, tissue = poser.rng, data["image"], data["tissue"]
    is_labelled = bool((tissue == GREY).any() and (tissue == WHITE).any())
    if is_labelled and rng.rand() < 0.55:
        return _recast_head(data, poser)
    if is_labelled and rng.rand() < 0.5:
        return Draft(image, otsu_mask(image, 3), data["spacing"], Truth.TISSUE, tissue=tissue)
    image = _often_normalised(image.clamp(min=0), data["own"], rng)
    (image,), spacing = poser.pose(image[None], data["spacing"], crop_share=0.5)
    return Draft(image, otsu_mask(image, 3), spacing, Truth.REPEAT, twin=image)


def from_any_scan(data: Data, poser: Poser) -> Draft:
    """Take one volume of a scan of any anatomy, whose field is unknown, and vary its contrast."""
    rng, volumes = poser.rng, data["volumes"]
    image = _often_normalised(volumes[rng.randint(len(volumes))], data["own"], rng)
    (image,), spacing = poser.pose(image[None], data["spacing"], crop_share=0.15, size=1.6)
    power = rng.choice([1, rng.uniform(0.6, 1.4)])
    image = (image.clamp(min=0) / max(brightness(image), 1e-12)) ** power
    draft = Draft(image, otsu_mask(image, 3), spacing, Truth.REPEAT, twin=image)
    draft.may_get_slab_profile = rng.rand() < 0.25  # A real slab has its own already.
    return draft


def _recast_head(data: Data, poser: Poser) -> Draft:
    rng = poser.rng
    brain = gaussian_smooth(data["brain"].float(), [0.6] * 3)
    image = recast(data["image"] * (-data["own"]).exp(), data["tissue"], brain, rng)
    volumes = torch.stack([image, brain])
    (image, brain), spacing = poser.pose(volumes, data["spacing"], crop_share=0.15, size=2.8)
    draft = Draft.without_field(image, spacing, rng, noise=log_uniform(rng, 0.003, 0.04))
    draft.tissue = GREY * (brain > 0.5).byte()  # The loss weighs the brain above the rest.
    if rng.rand() < 0.35:  # It may be a map, and so have no field.
        draft.strip_to(brain > 0.5)
    else:
        draft.truth = Truth.REMOVED
    return draft


def _often_normalised(volumes: Tensor, own_log_field: Tensor, rng: RandomState) -> Tensor:
    """In 40 % of the draws, remove most of the real field, as many scanners do."""
    share = rng.uniform(0.5, 0.9)
    if rng.rand() < 0.4:
        return volumes * (-share * own_log_field).exp()
    return volumes
