"""Measure what sliding windows cost DeepN4, and put the table in its model card."""

import argparse
from pathlib import Path

import numpy as np
from cases import volume_of
from measure import publish, table
from monai.data import MetaTensor
from monai.inferers import SlidingWindowInferer
from monai.transforms import Compose
from torch.nn.functional import pad

from mbfc.io.discovery.folder_survey import scans_in
from mbfc.methods import create_method

# Empty slices of 2 mm below and above a head that fills one window.
PADDINGS = ((6, 6), (16, 16), (32, 0), (0, 32), (50, 20))
HEADING = (
    "Field of view, mm",
    "Shipped against whole",
    "Plain blending against whole",
    "Shipped against unpadded",
    "Whole against unpadded",
)


def main() -> None:
    """Measure and publish."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/results.md")
    parts = create_method("deepn4", {}).pipeline("cpu")
    side, to_cube = parts.inferer.roi_size, Compose(parts.preprocessing.transforms[-2:])
    plain = SlidingWindowInferer(side, overlap=parts.inferer.overlap, mode="gaussian")
    gaps: dict[tuple[int, int], list[list[float]]] = {padding: [] for padding in PADDINGS}
    for path in scans_in(parser.parse_args().data / "ixi" / "test"):
        image, affine = volume_of(path)
        cube = to_cube({"image": MetaTensor(image[None], affine)})["image"][None].as_tensor()
        unpadded, head = parts.network(cube), cube > cube.mean()
        for padding, found in gaps.items():
            long, network = pad(cube, padding), parts.network
            shipped, blended, whole = (
                log_field.narrow(-1, padding[0], side)
                for log_field in (parts.inferer(long, network), plain(long, network), network(long))
            )
            pairs = (shipped, whole), (blended, whole), (shipped, unpadded), (whole, unpadded)
            found.append([100 * float((a - b)[head].std()) for a, b in pairs])
    lines = [
        [f"{2 * below} + {2 * side} + {2 * above}", *(f"{gap:.1f}" for gap in np.mean(found, 0))]
        for (below, above), found in gaps.items()
    ]
    publish("seams", table(HEADING, lines), "bundles/deepn4/docs/README.md")


if __name__ == "__main__":
    main()
