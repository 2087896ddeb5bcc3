"""Add a random field to a scan, or make a scan from a label map or a generated head."""

import argparse
from pathlib import Path

from mbfc.cli.common import add_overwrite, say, warn
from mbfc.errors import naming, require

_KINDS = ("coil", "7t", "falloff", "gaussian", "legendre", "brainweb", "none")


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
    import torch

    from mbfc.io.geometry import voxel_sizes
    from mbfc.io.read_write import check_fits, check_format, read_scan, write_scan
    from mbfc.io.scan import Scan
    from mbfc.io.staging import Staging, check_outputs
    from mbfc.numerics.masks import otsu_mask
    from mbfc.simulation import phantom, synthesis
    from mbfc.simulation.fields import random_field

    a = arguments
    require(a.noise is None or a.noise >= 0, f"--noise must be 0 or more, not {a.noise}.")
    require(0 <= a.seed < 2**32, f"--seed must be from 0 to {2**32 - 1}, not {a.seed}.")
    require(a.kind != "none" or a.strength is None, "--kind none has no strength. Leave one out.")
    outputs = [path for path in (a.output, a.field, a.clean) if path]
    for path in outputs:
        check_format(path, exact=path == a.field)
    check_outputs(outputs, filter(None, [a.input]), overwrite=a.overwrite)
    rng = np.random.RandomState(a.seed)
    if a.input:
        scan = read_scan(a.input)
    else:
        scan = Scan(phantom.phantom_labels(a.seed).float().numpy(), phantom.AFFINE, "the phantom")
    with naming(scan.name):
        clean = torch.from_numpy(scan.series)
        if a.contrast or not a.input:
            require(clean.shape[3] == 1, "a label map has one volume.")
            inside, noise = clean[..., 0] > 0, 0.02 if a.noise is None else a.noise
            image, bright = synthesis.render(clean[..., 0], a.contrast or "t1w", rng)
            clean, bright = 1000 * image[..., None], 1000 * bright
        else:
            mean = clean.nan_to_num(0, 0, 0).mean(3)
            inside, noise = otsu_mask(mean), a.noise or 0
            bright = float((mean[inside] if inside.any() else mean).median())
        field = torch.ones(inside.shape)
        if a.kind != "none":
            spacing = voxel_sizes(scan.grid)
            field = random_field(
                a.kind, field.shape, rng, strength=a.strength, mask=inside, spacing=spacing
            )
        shaded = synthesis.add_rician_noise(clean * field[..., None], noise * bright, rng)
        with Staging() as staging:
            for path, values in ((a.output, shaded), (a.clean, clean), (a.field, field)):
                if path:
                    data = values.numpy().reshape(
                        scan.data.shape[: 3 if values is field else None], order="F"
                    )
                    check_fits(path, data.shape)
                    warn(path, write_scan(data, scan, staging.path(path), derived=True))
    say(f"Wrote {', '.join(map(str, outputs))}.")
    return 0
