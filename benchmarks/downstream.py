"""Measure what a correction does for the next step, and rewrite docs/downstream.md."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from benchmarks.cases.base import Estimator
from benchmarks.cases.downstream import head_cases, liver_cases, visit_cases
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.estimators import ants_field, estimator_for
from benchmarks.harness.names import ANTS_FLAGS, NO_CORRECTION
from benchmarks.harness.pages import markdown_table, write_table
from benchmarks.harness.published import Published
from benchmarks.harness.tables import write_all_tables
from mbfc.methods import DEFAULT

PAGE = "docs/downstream.md"
ANTS_TUNED = "ANTs, tuned"
DEFAULT_MASKED = f"{DEFAULT}, masked"
# ANTs is always given the mask. The tuned flags were chosen on the validation heads.
_ANTS_FLAGS = {**ANTS_FLAGS, ANTS_TUNED: ("-s", "4", "-b", "[1x1x1,3]", "-c", "[100x300,1e-7]")}
CORRECTORS = (NO_CORRECTION, *_ANTS_FLAGS, "n4", DEFAULT, DEFAULT_MASKED)

# Each table of the page, and the title of each of its rows.
TABLES = {
    "segmentation": {
        "dice_grey": "Dice of grey matter, %",
        "dice_white": "Dice of white matter, %",
        "dice_grey_coil": "Dice of grey matter with a coil's field added, %",
        "dice_white_coil": "Dice of white matter with a coil's field added, %",
        "grey_volume_change": "Change in grey-matter volume when that field is added, %",
    },
    "radiomics": {
        "brain_feature_change": "White matter: median change of a feature, %",
        "brain_stable_features": "White matter: features that change by less than a tenth, %",
        "liver_feature_change": "Liver: median change of a feature, %",
    },
    "visits": {
        "visit_difference": "Difference in intensity between the visits, %",
        "visit_feature_change": "Median change of a radiomics feature, %",
    },
    "liver": {"liver_cv": "Variation left in the liver (CV), %"},
}
_HIGHER_IS_BETTER = (
    "dice_grey",
    "dice_white",
    "dice_grey_coil",
    "dice_white_coil",
    "brain_stable_features",
)


def rescore(data: Path, correctors: Sequence[str], cache: Path) -> None:
    """Score these correctors on the test cases and publish that. The others keep their scores."""
    estimators = {corrector: downstream_estimator(corrector, cache) for corrector in correctors}
    rows = []
    for suite in (head_cases, liver_cases, visit_cases):
        for case in suite(data, "test"):
            for corrector, estimator in estimators.items():
                rows.append({"scan": case.subject, "method": corrector, **case.score(estimator)})
            print(f"Scored {case.subject}.", flush=True)
    if not rows:
        raise SystemExit(f"{data}: it holds no test scans. See docs/downstream.md for the layout.")
    published = Published.load()
    published.record(rows)
    published.save()
    write_tables(published)
    write_all_tables(published)  # The README may show one of these rows.


def write_tables(published: Published) -> None:
    """Bring the page in line with the published figures."""
    for name, titles in TABLES.items():
        rows = [[title, *_cells(published, metric)] for metric, title in titles.items()]
        write_table(PAGE, name, markdown_table(["Test", *CORRECTORS], rows))


def _cells(published: Published, metric: str) -> list[str]:
    """Return each corrector's mean over the subjects, with the best in bold."""
    scores = published.scores[metric]
    means = [round(fmean(scores[corrector].subjects.values()), 1) for corrector in CORRECTORS]
    best = max(means) if metric in _HIGHER_IS_BETTER else min(means)
    return [f"**{mean:.1f}**" if mean == best else f"{mean:.1f}" for mean in means]


def downstream_estimator(corrector: str, cache: Path) -> Estimator:
    """Return a corrector's estimator, which uses the mask only if the page says that it does."""
    if corrector in _ANTS_FLAGS:
        return partial(_cached_ants_field, flags=_ANTS_FLAGS[corrector], cache=cache)
    if corrector == DEFAULT_MASKED:
        return estimator_for(DEFAULT)
    estimate = estimator_for(corrector)

    def without_mask(image: Tensor, affine: np.ndarray, mask: Tensor | None) -> Tensor:
        return estimate(image, affine, None)

    return without_mask


def _cached_ants_field(
    image: Tensor, affine: np.ndarray, mask: Tensor, *, flags: tuple[str, ...], cache: Path
) -> Tensor:
    """Run ANTs on the mask's bounding box, unless it has had this very input before.

    Nothing outside the mask is scored, and ANTs' time grows with the size of the image.
    """
    (box,) = ndimage.find_objects(mask.numpy().astype(np.uint8))
    key = hashlib.sha256(repr((flags, image.shape)).encode())
    for values in (image.numpy(), mask.numpy(), affine):
        key.update(values.tobytes())
    path = cache / f"{key.hexdigest()[:24]}.npy"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, ants_field(image[box], affine, mask[box], flags=flags).numpy())
    field = torch.ones_like(image)
    field[box] = torch.from_numpy(np.load(path))
    return field


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=CORRECTORS,
        default=CORRECTORS,
        metavar="CORRECTOR",
        help=f"score only these, and keep the others' scores; {DEFAULT} includes its masked column",
    )
    parser.add_argument(
        "--cache", type=Path, default=Path("runs/ants-fields"), help="keeps the fields of ANTs"
    )
    arguments = parser.parse_args(argv)
    correctors = list(arguments.only)
    if DEFAULT in correctors and DEFAULT_MASKED not in correctors:
        correctors.append(DEFAULT_MASKED)
    rescore(arguments.data, correctors, arguments.cache)


if __name__ == "__main__":
    main()
