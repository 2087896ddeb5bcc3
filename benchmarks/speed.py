"""Speed and memory beside ANTs, SimpleITK and n4ax, in one run. Needs a quiet machine."""

import argparse
import compileall
import json
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measure import FMRIPREP, MBFC, Cost, cost_of, peer_command, publish, table

import mbfc
from mbfc import bundles
from mbfc.methods import METHODS

_ENLARGE = """
import sys, nibabel, scipy.ndimage
image, factor = nibabel.load(sys.argv[1]), 10 ** (1 / 3)
large = scipy.ndimage.zoom(image.dataobj, factor, order=0)
affine = image.affine * [1 / factor, 1 / factor, 1 / factor, 1]
nibabel.save(nibabel.Nifti1Image(large, affine), sys.argv[2])
"""
_READ_AND_WRITE = """
import pathlib, sys, mbfc.cli.process.startup
mbfc.cli.process.startup.import_nibabel_alone(["correct"])
from mbfc.io.read_write import read_scan, write_scan
scan = read_scan(sys.argv[1])
write_scan(scan.data, scan, pathlib.Path(sys.argv[2]))
"""
_REPEAT = """
import sys, nibabel, numpy
volume = nibabel.load(sys.argv[1]).slicer[::2, ::2, ::2]
series = numpy.stack([volume.dataobj.T] * 200).T
nibabel.save(nibabel.Nifti1Image(series, volume.affine), sys.argv[2])
print(4 * series.size / 2**20)
"""
_HEADS = 16
ANTS = "ANTs, defaults"


def in_process(method: str, head: Path, repeats: int = 1, *checkpoint: Path) -> float:
    """Return a method's seconds, without imports, reading or writing."""
    command = [sys.executable, Path(__file__).with_name("measure.py"), method, head, *checkpoint]
    return cost_of(command, repeats).inner


def correct(source: Path, output: Path, *options: object, repeats: int = 1) -> Cost:
    """Time ``mbfc correct``."""
    return cost_of([*MBFC, "correct", source, "-o", output, "--overwrite", *options], repeats)


def one_head(head: Path, work: Path) -> dict[str, Cost]:
    """Publish the cost of every method and peer on one head, and return the whole commands'."""
    output = work / "out.nii.gz"
    files = ("-d", 3, "-i", head, "-o", output)
    costs = {
        ANTS: cost_of(peer_command("ants", *files)),
        "ANTs, fMRIPrep": cost_of(peer_command("ants", *files, *FMRIPREP)),
        "mbfc ants": cost_of([*MBFC, "ants", *files], 5),
    }
    inner = {name: cost.inner for name, cost in costs.items()}
    # Fits this short vary twofold from one process to the next.
    ours = inner["mbfc ants"] = in_process("fit", head, 5)
    n4ax = cost_of(peer_command("n4ax", head), 5).inner
    first = Path(bundles.root("pairfit"), "models", "model_v1.pt")
    costs["pairfit, first weights"] = correct(head, output, "-O", f"checkpoint={first}", repeats=5)
    inner["pairfit, first weights"] = in_process("pairfit", head, 3, first)
    for name in METHODS:
        costs[name] = correct(
            head, output, "--method", name, repeats=5 if name in ("n4", "pairfit") else 1
        )
        inner[name] = in_process(name, head, 3 if name == "pairfit" else 1)
    ants = costs[ANTS]
    rows = [
        (
            name,
            f"{inner[name]:.2f}",
            f"{c.seconds:.1f}",
            f"{ants.seconds / c.seconds:.1f}x",
            f"{c.megabytes:.0f}",
            f"{c.megabytes / ants.megabytes:.2f}",
        )
        for name, c in costs.items()
    ]
    heading = (
        "",
        "In process, s",
        "Whole command, s",
        "Speed against ANTs",
        "Peak MB",
        "Memory against ANTs",
    )
    publish("commands", table(heading, rows))
    fits = {
        "mbfc": ours,
        "ANTs, with its files": ants.inner,
        "SimpleITK": cost_of(peer_command("simpleitk", head)).inner,
        "n4ax": n4ax,
    }
    rows_of_fits = [
        (name, f"{seconds:.2f}", f"{seconds / ours:.1f}") for name, seconds in fits.items()
    ]
    publish("fit", table(("N4's fit", "Seconds", "Times mbfc's"), rows_of_fits))
    return costs


def sizes(head: Path, work: Path, costs: dict[str, Cost]) -> None:
    """Publish time and memory at one and ten times the voxels. ``costs`` has some of the first."""
    large, output = work / "large.nii.gz", work / "out.nii.gz"
    cost_of([sys.executable, "-c", _ENLARGE, head, large])
    ways: dict[str, Callable[[Path], Cost]] = {
        ANTS: lambda scan: cost_of(peer_command("ants", "-d", 3, "-i", scan, "-o", output)),
        "n4ax, with SimpleITK's files": lambda scan: cost_of(peer_command("n4ax", scan, output)),
        "mbfc ants": lambda scan: cost_of([*MBFC, "ants", "-d", 3, "-i", scan, "-o", output]),
        "n4": lambda scan: correct(scan, output, "--method", "n4"),
        "pairfit": lambda scan: correct(scan, output),
        "Only reading and writing": lambda scan: cost_of(
            [sys.executable, "-c", _READ_AND_WRITE, scan, output], 3
        ),
    }
    found = {name: (costs.get(name) or way(head), way(large)) for name, way in ways.items()}
    rows = []
    for name, pair in found.items():
        rows.append([name])
        for cost, ants in zip(pair, found[ANTS], strict=True):
            rows[-1] += [
                f"{cost.seconds:.2f}",
                f"{ants.seconds / cost.seconds:.1f}x",
                f"{cost.megabytes:.0f}",
            ]
    columns = ("s", "against ANTs", "peak MB")
    publish("sizes", table(["", *(f"{n}: {c}" for n in ("1x", "10x") for c in columns)], rows))


def scaling(data: Path, head: Path, work: Path) -> None:
    """Publish the cost of a small scan, of a long series and of many scans."""
    line = (
        "ants",
        "-d",
        3,
        "-i",
        data / "formats" / "head_small.nii.gz",
        "-s",
        2,
        "-o",
        work / "out.nii.gz",
    )
    small, small_ants = cost_of([*MBFC, *line], 5), cost_of(peer_command(*line), 3)
    few = correct(data / "ixi" / "test", work / "few", "--method", "n4")
    many = correct(data / "ixi", work / "many", "--method", "n4")
    stored = cost_of([sys.executable, "-c", _REPEAT, head, work / "series.nii.gz"]).inner
    series = correct(work / "series.nii.gz", work / "out.nii.gz")
    (work / "heads").mkdir()
    for index in range(_HEADS):
        shutil.copy(head, work / "heads" / f"{index}.nii.gz")
    batches = {
        options: correct(work / "heads", work / "done", *options.split())
        for options in ("--jobs 1", "--jobs 2", "--jobs 2 --method n4")
    }

    def ants(index: int) -> Cost:
        command = peer_command("ants", "-d", 3, "-i", head, "-o", work / f"ants{index}.nii.gz")
        return cost_of(command, ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS="1")

    began = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(ants, range(2)))
    theirs = 2 * 3600 / (time.perf_counter() - began)

    def row(name: str, measured: float, against: float, form: str) -> tuple[str, ...]:
        return name, form.format(measured), form.format(against), f"{measured / against:.2f}"

    seconds, megabytes = "{:.2f} s", "{:.0f} MB"
    rows = [
        row(
            "A small head at `-s 2`: ANTs against `mbfc ants`",
            small_ants.seconds,
            small.seconds,
            seconds,
        ),
        row(
            "A series of 200 volumes: memory against its size as float32",
            series.megabytes,
            stored,
            megabytes,
        ),
        row(
            "145 IXI scans against 15, with `n4`: memory", many.megabytes, few.megabytes, megabytes
        ),
        *(
            row(
                f"Heads per hour: `{options}` against two ANTs",
                _HEADS * 3600 / cost.seconds,
                theirs,
                "{:.0f}",
            )
            for options, cost in batches.items()
        ),
    ]
    publish("scaling", table(("", "Measured", "Against", "Ratio"), rows))


def main() -> None:
    """Measure, update the docs, and store the costs for ``compare.py``."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/results.md")
    parser.add_argument("--store", type=Path, default=Path("runs/scores"))
    arguments = parser.parse_args()
    head = arguments.data / "scans" / "head_t1w_1mm.nii.gz"
    arguments.store.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(Path(mbfc.__file__).parent, quiet=1)  # As an installer does.
    with tempfile.TemporaryDirectory() as work:
        costs = one_head(head, Path(work))
        stored = {
            name: {"seconds": c.seconds, "megabytes": c.megabytes} for name, c in costs.items()
        }
        (arguments.store / "costs.json").write_text(json.dumps(stored))
        scaling(arguments.data, head, Path(work))
        sizes(head, Path(work), costs)


if __name__ == "__main__":
    main()
