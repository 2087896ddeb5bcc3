"""Add a random field to a scan, or make a scan from a label map or a generated head."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mbfc.cli.common import add_overwrite, say, warn
from mbfc.errors import naming, require

if TYPE_CHECKING:
    from numpy.random import RandomState
    from torch import Tensor

    from mbfc.io.scan import Scan

_KINDS = ("coil", "7t", "falloff", "gaussian", "legendre", "brainweb", "none")
_INTENSITY_SCALE = 1000  # Brings a rendered image to a scanner's range, so that integers hold it.
_NOISE_FROM_LABELS = 0.02  # A real scan has noise already, and gets none by default.


@dataclass(frozen=True)
class _CleanImage:
    """An image before the field and the noise are added.

    Attributes:
        series: Its voxels, as ``(I, J, K, volumes)``.
        foreground: Where the object is, as ``(I, J, K)``.
        bright_tissue: The intensity of which the noise is a share.
        default_noise: That share, unless the user gives one.
    """

    series: "Tensor"
    foreground: "Tensor"
    bright_tissue: float
    default_noise: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument(
        "input",
        nargs="?",
        type=Path,
        help="a scan, or with --contrast a label map (default: a generated head)",
    )
    parser.add_argument("-o", "--output", required=True, type=Path)
    parser.add_argument("--kind", choices=_KINDS, default="coil", help="of field (default: coil)")
    parser.add_argument(
        "--strength",
        type=float,
        help=(
            "coil, 7t, falloff: s.d. of the log field; gaussian, legendre: largest departure "
            "from 1; brainweb: the level (default: random)"
        ),
    )
    parser.add_argument(
        "--contrast",
        choices=("t1w", "t2w", "pd", "flair", "random"),
        help="read the input as BrainWeb's or FreeSurfer's labels",
    )
    parser.add_argument(
        "--noise",
        type=float,
        help="Rician s.d., as a share of bright tissue (default: 0.02 from labels, else 0)",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--field", type=Path, help="also write the field")
    parser.add_argument("--clean", type=Path, help="also write the scan without field and noise")
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    """Simulate and write."""
    import numpy as np

    from mbfc.io.read_write import check_fits, write_scan
    from mbfc.io.staging import Staging
    from mbfc.simulation.synthesis import add_rician_noise

    outputs = [path for path in (arguments.output, arguments.field, arguments.clean) if path]
    _check_arguments(arguments, outputs)
    rng = np.random.RandomState(arguments.seed)
    scan = _read_input(arguments.input, arguments.seed)
    with naming(scan.name):
        if arguments.contrast or not arguments.input:
            clean = _render_labels(scan, arguments.contrast or "t1w", rng)
        else:
            clean = _take_as_clean(scan)
        field = _draw_field(arguments, scan, clean.foreground, rng)
        noise = clean.default_noise if arguments.noise is None else arguments.noise
        shaded = add_rician_noise(clean.series * field[..., None], noise * clean.bright_tissue, rng)
        results = (
            (arguments.output, shaded, scan.data.shape),
            (arguments.clean, clean.series, scan.data.shape),
            (arguments.field, field, scan.data.shape[:3]),
        )
        with Staging() as staging:
            for path, values, shape in results:
                if path:
                    check_fits(path, shape)
                    voxels = values.numpy().reshape(shape, order="F")
                    warn(path, write_scan(voxels, scan, staging.path(path), derived=True))
    say(f"Wrote {', '.join(map(str, outputs))}.")
    return 0


def _check_arguments(arguments: argparse.Namespace, outputs: list[Path]) -> None:
    from mbfc.io.read_write import check_format
    from mbfc.io.staging import check_outputs

    noise, seed = arguments.noise, arguments.seed
    require(noise is None or noise >= 0, f"--noise must be 0 or more, not {noise}.")
    require(0 <= seed < 2**32, f"--seed must be from 0 to {2**32 - 1}, not {seed}.")
    require(
        arguments.kind != "none" or arguments.strength is None,
        "--kind none has no strength. Leave one out.",
    )
    for path in outputs:
        check_format(path, exact=path == arguments.field)
    inputs = [arguments.input] if arguments.input else []
    check_outputs(outputs, inputs, overwrite=arguments.overwrite)


def _read_input(path: Path | None, seed: int) -> "Scan":
    """Read the user's file. Without one, generate the label map of a head."""
    from mbfc.io.read_write import read_scan
    from mbfc.io.scan import Scan
    from mbfc.simulation import phantom

    if path:
        return read_scan(path)
    labels = phantom.phantom_labels(seed).float().numpy()
    return Scan(labels, phantom.AFFINE, "the phantom")


def _render_labels(scan: "Scan", contrast: str, rng: "RandomState") -> _CleanImage:
    import torch

    from mbfc.simulation.synthesis import render

    require(scan.series.shape[3] == 1, "a label map has one volume.")
    labels = torch.from_numpy(scan.series)[..., 0]
    image, bright_tissue = render(labels, contrast, rng)
    return _CleanImage(
        series=_INTENSITY_SCALE * image[..., None],
        foreground=labels > 0,
        bright_tissue=_INTENSITY_SCALE * bright_tissue,
        default_noise=_NOISE_FROM_LABELS,
    )


def _take_as_clean(scan: "Scan") -> _CleanImage:
    import torch

    from mbfc.numerics.masks import otsu_mask

    series = torch.from_numpy(scan.series)
    mean_volume = series.nan_to_num(nan=0, posinf=0, neginf=0).mean(3)
    foreground = otsu_mask(mean_volume)
    tissue = mean_volume[foreground] if foreground.any() else mean_volume
    return _CleanImage(series, foreground, bright_tissue=float(tissue.median()), default_noise=0)


def _draw_field(
    arguments: argparse.Namespace, scan: "Scan", foreground: "Tensor", rng: "RandomState"
) -> "Tensor":
    """Return an ``(I, J, K)`` field of the kind and the strength that were asked for."""
    import torch

    from mbfc.io.geometry import voxel_sizes
    from mbfc.simulation.fields import random_field

    if arguments.kind == "none":
        return torch.ones(foreground.shape)
    return random_field(
        arguments.kind,
        foreground.shape,
        rng,
        strength=arguments.strength,
        mask=foreground,
        spacing=voxel_sizes(scan.grid),
    )
