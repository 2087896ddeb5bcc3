"""Draw the pictures of the README and of docs/gallery.md, which credits their scans."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import mbfc
from mbfc import cli

_PANEL_INCHES = 2.9
_INK = "#e8e8e8"


@dataclass(frozen=True)
class Case:
    """A scan, and the slice of it to show.

    Attributes:
        path: Below the data folder. Of a series, the first volume is taken.
        axis: The axis to cut, in RAS order.
        position: Where to cut it, from 0 to 1.
    """

    path: str
    axis: int
    position: float


CASES = {
    "head": Case("scans/head_t1w_1mm.nii.gz", 1, 0.45),
    "array": Case("real/fields/headneck_3t_15ch.nii.gz", 0, 0.5),
    "knee": Case("real/twins/knee_echoes.nii.gz", 0, 0.5),
    "fetus": Case("scans/fetal_t2w.nii.gz", 2, 0.5),
    "mouse": Case("scans/mouse_epi_4d.nii.gz", 1, 0.5),
}


def as_ants_corrects(image: nib.Nifti1Image) -> nib.Nifti1Image:
    """Return the result of ``N4BiasFieldCorrection`` with no options, by mbfc's drop-in."""
    with TemporaryDirectory() as folder:
        before, after = f"{folder}/before.nii", f"{folder}/after.nii"
        nib.save(image, before)
        if status := cli.main(["ants", "-d", "3", "-i", before, "-o", after]):
            raise SystemExit(status)
        return nib.Nifti1Image(nib.load(after, mmap=False).get_fdata(), image.affine)


def draw(case: Case, data: Path) -> Figure:
    """Draw the scan, N4's result, the default method's result and its field, side by side."""
    image = nib.load(data / case.path)
    image = image.slicer[..., 0] if image.ndim == 4 else image
    result = mbfc.correct(image)
    volumes = [image, as_ants_corrects(image), result.corrected, result.field, result.mask]
    upright = [nib.as_closest_canonical(volume) for volume in volumes]
    index = round(case.position * (upright[0].shape[case.axis] - 1))
    *scans, field, mask = (v.get_fdata().take(index, case.axis).T for v in upright)
    wide, high = np.delete(upright[0].header.get_zooms(), case.axis)
    inside = mask > 0
    # ANTs leaves the overall brightness free, so all three are shown at one mean.
    scans = [scan / scan[inside].mean() for scan in scans]
    white = 1.15 * max(np.percentile(scans[2][inside], 99), 1.4)
    reach = max(1.25, np.exp(np.percentile(np.abs(np.log(field[inside])), 98)))

    height = _PANEL_INCHES * (field.shape[0] * high) / (field.shape[1] * wide)
    figure = Figure(
        (4 * _PANEL_INCHES + 0.7, height + 0.45), facecolor="black", layout="compressed"
    )
    panels = figure.subplots(1, 4)
    common = {"origin": "lower", "aspect": high / wide, "interpolation": "lanczos"}
    for panel, scan in zip(panels, scans, strict=False):
        panel.imshow(scan, cmap="gray", vmin=0, vmax=white, **common)
    colours = panels[3].imshow(field, cmap="RdBu_r", norm=LogNorm(1 / reach, reach), **common)
    bar, ticks = figure.colorbar(colours, aspect=25), [1 / reach, 1, reach]
    bar.set_ticks(ticks, labels=[f"{tick:.2g}" for tick in ticks], color=_INK)
    bar.minorticks_off()
    titles = ("As scanned", "N4, with ANTs' defaults", "mbfc", "The field that mbfc removed")
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, color=_INK, fontsize=13)
        panel.set_axis_off()
    return figure


def main() -> None:
    """Write a picture for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/benchmarks.md")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "docs/gallery")
    a = parser.parse_args()
    if absent := [case.path for case in CASES.values() if not (a.data / case.path).is_file()]:
        parser.error(f"{a.data} lacks {', '.join(absent)}. docs/gallery.md names their sources.")
    a.output.mkdir(parents=True, exist_ok=True)
    for name, case in CASES.items():
        draw(case, a.data).savefig(a.output / f"{name}.jpg", dpi=120, pil_kwargs={"quality": 90})


if __name__ == "__main__":
    main()
