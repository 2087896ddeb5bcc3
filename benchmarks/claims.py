"""What each paper claims, and the test of ours that matches it."""

from dataclasses import dataclass

from ablations import GRIDS, SEEDS
from rows import RAW

# Ways of correcting whose label is no row of `rows.py`. Several rows are averaged.
ALONE = "s2dnets, network alone"
EXPLICIT = "implicit training=explicit"
RUNS = {
    "with total variation": ["s2dnets_with_tv"],
    "with 0.15 of it": ["s2dnets_less_tv"],
    "without total variation": ["s2dnets_no_tv"],
    "with log-Gabor maps": [f"biasnet_log_gabor_{seed}" for seed in SEEDS],
    "without log-Gabor maps": [f"biasnet_no_log_gabor_{seed}" for seed in SEEDS],
    **{f"{n}³ points": [f"ubc_grid_{n}"] for n in GRIDS},
}


@dataclass(frozen=True)
class Claim:
    """That ``first`` beats ``second``, is ``level`` with it, or reaches a median of ``least``."""

    method: str
    suite: str
    metric: str
    first: str
    second: str
    paper: str
    level: bool = False
    least: float | None = None


CLAIMS = [
    Claim("deepn4", "teacher", "psnr_n4", "deepn4", RAW, "49.2", least=49),
    Claim("deepn4", "teacher", "psnr_n4", "deepn4 smoothing=bspline", RAW, "49.4", least=49),
    Claim("deepn4", "teacher", "psnr_n4", "deepn4 smoothing=none", RAW, "49.0", least=49),
    Claim("deepn4", "outside", "psnr_n4", "deepn4", RAW, "43.4", least=43),
    Claim("deepn4", "t1w", "psnr", "deepn4", RAW, "42.8", least=42.5),
    Claim("deepn4", "teacher", "cnr", "deepn4", "n4", "Alike", level=True),
    Claim("ubc", "ixi", "cjv", "ubc", "n4", "0.769, 0.765", level=True),
    Claim("ubc", "ixi", "cv", "ubc", "n4", "9.20, 9.47", level=True),
    Claim("ubc", "ixi", "cjv", "ubc", "ubc flips=false", "0.769, 0.770"),
    Claim("ubc", "ixi", "cjv", "ubc steps=100", "ubc", "0.762, 0.769"),
    Claim("ubc", "ixi", "cjv", "ubc steps=100 step_rate=5e-4", "ubc", "0.762, 0.769"),
    *(
        Claim("ubc", "ixi", "cjv", "7³ points", f"{n}³ points", "7³ is best")
        for n in GRIDS
        if n != 7
    ),
    Claim("ubc", "ixi", "cv", "7³ points", "13³ points", "7³ is best"),
    Claim("ubc", "t2w", "cjv", "ubc contrast=t2w", "n4", "1.487, 1.492", level=True),
    Claim("ubc", "t2w", "cv", "ubc contrast=t2w", "n4", "24.1, 24.5", level=True),
    Claim("implicit", "gaussian", "cv", "implicit", RAW, "11.1, 16.5"),
    Claim("implicit", "gaussian", "cv", "implicit", EXPLICIT, "11.1, 12.1"),
    Claim("implicit", "gaussian", "cv_gm", "implicit", EXPLICIT, "14.4, 15.2"),
    Claim("implicit", "ixi", "cv", "implicit", EXPLICIT, "10.0, 11.2"),
    Claim("implicit", "ixi", "cv", "implicit", "n4", "10.0, 9.8", level=True),
    Claim("s2dnets", "legendre", "psnr", ALONE, RAW, "31.8, 23.1"),
    Claim("s2dnets", "legendre", "psnr", ALONE, "n4", "31.8, 24.5"),
    Claim("s2dnets", "legendre", "psnr", "s2dnets", RAW, "31.8, 23.1"),
    Claim("s2dnets", "legendre", "psnr", "s2dnets", "n4", "31.8, 24.5"),
    *(
        Claim("s2dnets", "legendre", "psnr", arm, "without total variation", "31.8, 27.0")
        for arm in ("with total variation", "with 0.15 of it")
    ),
    Claim("s2dnets", "legendre", "dice_wm", ALONE, "n4", "85.0, 83.4"),
    Claim("s2dnets", "ixi", "cv", ALONE, "n4", "6.3, 7.7"),
    Claim("biasnet", "level40", "cjv", "biasnet", "n4", "43.9, 45.9"),
    Claim("biasnet", "level60", "cjv", "biasnet", "n4", "46.3, 48.0"),
    Claim(
        "biasnet", "level40", "cjv", "with log-Gabor maps", "without log-Gabor maps", "43.9, 45.1"
    ),
    Claim(
        "biasnet", "level60", "cjv", "with log-Gabor maps", "without log-Gabor maps", "46.3, 51.6"
    ),
    Claim("biasnet", "ixi", "cjv", "biasnet", "n4", "0.534, 0.639"),
    Claim("biasnet", "ixi", "cjv", "biasnet dims=3", "biasnet", "0.511, 0.534"),
]
