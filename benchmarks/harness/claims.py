"""What each paper claims, and the test of ours that matches it."""

from dataclasses import dataclass

from benchmarks.ablations import GRID_SIZES, SEEDS
from benchmarks.harness.names import NO_CORRECTION

NETWORK_ALONE = "s2dnets, network alone"  # As its paper runs it: with no polish and no spline.
_EXPLICIT = "implicit training=explicit"
_FULL_TV = "with total variation"
_LESS_TV = "with 0.15 of the total variation"
_NO_TV = "without total variation"
_LOG_GABOR, _NO_LOG_GABOR = "with log-Gabor maps", "without log-Gabor maps"

# The runs of benchmarks.ablations behind each label. Several runs are averaged.
ABLATION_RUNS = {
    _FULL_TV: ["s2dnets_with_tv"],
    _LESS_TV: ["s2dnets_less_tv"],
    _NO_TV: ["s2dnets_no_tv"],
    _LOG_GABOR: [f"biasnet_log_gabor_{seed}" for seed in SEEDS],
    _NO_LOG_GABOR: [f"biasnet_no_log_gabor_{seed}" for seed in SEEDS],
    **{f"{size}³ points": [f"ubc_grid_{size}"] for size in GRID_SIZES},
}


@dataclass(frozen=True)
class Claim:
    """A paper's claim that corrector A is better than corrector B.

    Attributes:
        suite: The cases on which we test it, as ``benchmarks.papers`` names them.
        metric: One of that suite's metrics.
        a: A corrector, ``NETWORK_ALONE``, or a key of ``ABLATION_RUNS``.
        b: The same.
        paper_a: A's figure as the paper prints it, if we quote one.
        paper_b: The same for B.
        no_worse: The claim is only that A is no worse than B.
        reaches: The claim is instead that A reaches this figure.
    """

    suite: str
    metric: str
    a: str
    b: str
    paper_a: str = ""
    paper_b: str = ""
    no_worse: bool = False
    reaches: float | None = None

    @property
    def wording(self) -> str:
        """The claim in a few words."""
        if self.reaches is not None:
            return f"A reaches {self.reaches:g}"
        return "A is no worse" if self.no_worse else "A is better"


CLAIMS = {
    "deepn4": [
        Claim("ixi_n4", "psnr_n4", "deepn4", NO_CORRECTION, "49.2", reaches=49),
        Claim("ixi_n4", "psnr_n4", "deepn4 smoothing=bspline", NO_CORRECTION, "49.4", reaches=49),
        Claim("ixi_n4", "psnr_n4", "deepn4 smoothing=none", NO_CORRECTION, "49.0", reaches=49),
        Claim("other_scanners", "psnr_n4", "deepn4", NO_CORRECTION, "43.4", reaches=43),
        Claim("t1w", "psnr", "deepn4", NO_CORRECTION, "42.8", reaches=42.5),
        Claim("ixi_n4", "cnr", "deepn4", "n4", no_worse=True),
    ],
    "ubc": [
        Claim("ixi", "cjv", "ubc", "n4", "0.769", "0.765", no_worse=True),
        Claim("ixi", "cv", "ubc", "n4", "9.20", "9.47", no_worse=True),
        Claim("ixi", "cjv", "ubc", "ubc flips=false", "0.769", "0.770"),
        Claim("ixi", "cjv", "ubc steps=100", "ubc", "0.762", "0.769"),
        Claim("ixi", "cjv", "ubc steps=100 step_rate=5e-4", "ubc", "0.762", "0.769"),
        *[Claim("ixi", "cjv", "7³ points", f"{size}³ points") for size in GRID_SIZES if size != 7],
        Claim("ixi", "cv", "7³ points", "13³ points"),
        Claim("t2w", "cjv", "ubc contrast=t2w", "n4", "1.487", "1.492", no_worse=True),
        Claim("t2w", "cv", "ubc contrast=t2w", "n4", "24.1", "24.5", no_worse=True),
    ],
    "implicit": [
        Claim("gaussian", "cv", "implicit", NO_CORRECTION, "11.1", "16.5"),
        Claim("gaussian", "cv", "implicit", _EXPLICIT, "11.1", "12.1"),
        Claim("gaussian", "cv_gm", "implicit", _EXPLICIT, "14.4", "15.2"),
        Claim("ixi", "cv", "implicit", _EXPLICIT, "10.0", "11.2"),
        Claim("ixi", "cv", "implicit", "n4", "10.0", "9.8", no_worse=True),
    ],
    "s2dnets": [
        Claim("legendre", "psnr", NETWORK_ALONE, NO_CORRECTION, "31.8", "23.1"),
        Claim("legendre", "psnr", NETWORK_ALONE, "n4", "31.8", "24.5"),
        Claim("legendre", "psnr", "s2dnets", NO_CORRECTION, "31.8", "23.1"),
        Claim("legendre", "psnr", "s2dnets", "n4", "31.8", "24.5"),
        Claim("legendre", "psnr", _FULL_TV, _NO_TV, "31.8", "27.0"),
        Claim("legendre", "psnr", _LESS_TV, _NO_TV, "31.8", "27.0"),
        Claim("legendre", "dice_wm", NETWORK_ALONE, "n4", "85.0", "83.4"),
        Claim("legendre_t2w", "psnr", NETWORK_ALONE, NO_CORRECTION, "31.0", "20.5"),
        Claim("legendre_t2w", "psnr", NETWORK_ALONE, "n4", "31.0", "21.1"),
        Claim("legendre_t2w", "psnr", "s2dnets", "n4", "31.0", "21.1"),
        Claim("ixi", "cv", NETWORK_ALONE, "n4", "6.3", "7.7"),
    ],
    "biasnet": [
        Claim("level40", "cjv_percent", "biasnet", "n4", "43.9", "45.9"),
        Claim("level60", "cjv_percent", "biasnet", "n4", "46.3", "48.0"),
        Claim("level40", "cjv_percent", _LOG_GABOR, _NO_LOG_GABOR, "43.9", "45.1"),
        Claim("level60", "cjv_percent", _LOG_GABOR, _NO_LOG_GABOR, "46.3", "51.6"),
        Claim("ixi", "cjv", "biasnet", "n4", "0.534", "0.639"),
        Claim("ixi", "cjv", "biasnet dims=3", "biasnet", "0.511", "0.534"),
    ],
}
