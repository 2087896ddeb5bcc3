"""Check quality control on sound and spoiled real scans, and rewrite docs/quality.md's tables."""

import csv
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import torch

from benchmarks.cases.faults import DROPOUTS, OTHER_FAULTS, Fault, read_real_scan, real_scans
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.pages import markdown_table, write_table
from mbfc.cli import main as run_mbfc
from mbfc.cohort.qc.measures import measure_correction
from mbfc.io.geometry import voxel_sizes
from mbfc.methods import DEFAULT
from mbfc.simulation.fields import random_field

_KNOWN_STRENGTHS = (0.1, 0.3)


def flags_table(data: Path, split: str, method: str) -> str:
    """Correct one folder of sound and spoiled scans, and count the verdicts on each kind."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        faults = _write_scans(data, split, folder / "in")
        paths = [str(folder / "in"), "-o", str(folder / "out"), "--table", str(folder / "qc.tsv")]
        run_mbfc(["correct", *paths, "--method", method])
        with (folder / "qc.tsv").open(encoding="utf-8", newline="") as stream:
            rows = list(csv.DictReader(stream, delimiter="\t"))
    scans, not_ok, flagged = Counter(), Counter(), Counter()
    for row in rows:
        fault = faults[Path(row["input"]).name]
        is_flagged = fault is not None and fault.flag in row["flags"].split()
        scans[fault] += 1
        not_ok[fault] += row["status"] != "ok"
        flagged[fault] += is_flagged
        if fault is None and row["status"] != "ok":
            print(f"Marked {Path(row['input']).name}: {row['notes']}")
    lines = [["None", scans[None], not_ok[None], ""]]
    for fault in (*OTHER_FAULTS, *DROPOUTS):
        lines.append([fault.title, scans[fault], not_ok[fault], flagged[fault]])
    return markdown_table(
        ["Fault added", "Scans", "Status is not `ok`", "With the right flag"], lines
    )


def _write_scans(data: Path, split: str, folder: Path) -> dict[str, Fault | None]:
    """Write each scan as it is, with a dropout, and with one other fault. Return each's fault."""
    folder.mkdir()
    faults = {}
    for number, scan in enumerate(real_scans(data, split)):
        rng = np.random.default_rng(number)
        chosen = [None, DROPOUTS[number % len(DROPOUTS)], OTHER_FAULTS[number % len(OTHER_FAULTS)]]
        for copy, fault in enumerate(chosen):
            image = scan.image if fault is None else fault.spoil(scan, rng)
            name = f"{scan.name}-{number}-{copy}.nii"  # No contrast ends it, so it has no group.
            nib.save(nib.Nifti1Image(image.astype(np.float32), scan.affine), folder / name)
            faults[name] = fault
    if not faults:
        raise SystemExit(f"{data}: it holds no scans in people/. See docs/quality.md.")
    return faults


def shading_table(data: Path, split: str) -> str:
    """Measure the shading of real anatomy that has no field, and of the same under known fields."""
    rows = []
    for path in sorted((data / "people" / ("test" if split == "test" else "val")).glob("even/*")):
        scan = read_real_scan(path)
        spacing, mask = voxel_sizes(scan.affine), torch.from_numpy(scan.foreground)
        readings = []
        for strength in _KNOWN_STRENGTHS:
            rng = np.random.RandomState(len(rows))
            field = random_field(
                "coil", scan.image.shape, rng, strength=strength, mask=mask, spacing=spacing
            ).numpy()
            measures, _ = measure_correction(scan.image * field, field, scan.foreground, spacing)
            readings.append(measures.shading_before)
        readings.insert(0, measures.shading_after)
        rows.append([f"`{scan.name}`", *(f"{100 * reading:.1f}" for reading in readings)])
    titles = [f"A coil's field of {100 * strength:.0f} %" for strength in _KNOWN_STRENGTHS]
    return markdown_table(["Volume", "No field", *titles], rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__)
    parser.add_argument(
        "--dev",
        metavar="METHOD",
        help="print the tables for this method on the development scans, and publish nothing",
    )
    arguments = parser.parse_args(argv)
    if arguments.dev:
        print(flags_table(arguments.data, "dev", arguments.dev))
        print(shading_table(arguments.data, "dev"))
    else:
        write_table("docs/quality.md", "flags", flags_table(arguments.data, "test", DEFAULT))
        write_table("docs/quality.md", "shading", shading_table(arguments.data, "test"))


if __name__ == "__main__":
    main()
