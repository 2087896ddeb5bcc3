"""Every transform and metric, under a pretended GPU."""

import pytest
import torch
from builders.pretend_gpu import GPU
from helpers import AFFINE, phantom
from monai.data import MetaTensor
from monai.transforms import Compose

from mbfc import evaluation, training, transforms

CUBE = phantom((16, 16, 16))
FIELD_KINDS = ("coil", "7t", "gaussian", "legendre", "brainweb")
# The steps that read, write or need a network. test_methods_on_gpu.py runs them in their bundles.
IN_BUNDLES_ONLY = {"LoadMaskd", "LoadScand", "SaveScand", "TissueMembershipsd"}
STEPS = [
    transforms.AddLogGabord("image"),
    transforms.AutomaticMaskd("image"),
    transforms.ContinueBeyondMaskd("pred", mask_key="mask"),
    transforms.CorrectBiasFieldd("image", "n4", mask_key="mask", field_key="out", iterations=[2]),
    transforms.CorrectBiasFieldd(["image", "scan"], "n4", share_field=True, iterations=[2]),
    transforms.CutSlicesd("image"),
    transforms.DivideByMeand("image"),
    transforms.DivideByPercentiled("image", percentile=90, clip=True),
    transforms.ExpectHeadd("image", method="ubc"),
    transforms.OtsuMaskd("image"),
    transforms.PolishByClusteringd("pred", image_key="image", steps=1),
    *(transforms.RandAddBiasFieldd("image", kind=kind, prob=1) for kind in FIELD_KINDS),
    transforms.RandAddBiasFieldd("image", prob=1, mask_key="mask"),
    transforms.RandAddBiasFieldd("image", prob=0, field_key="out"),
    transforms.RandScanFromLabelsd("labels"),
    transforms.ReferenceVolumed("scan", image_key="image", weights_key="mask"),
    transforms.RemoveFieldd("image", field_key="field"),
    transforms.ResampleToCubed("image", size=12),
    transforms.RestoreFieldd("pred", scan_key="scan", grid_key="image"),
    *(transforms.SmoothLogFieldd("pred", mode=mode) for mode in ("gaussian", "bspline")),
    Compose([transforms.CutSlicesd("pred"), transforms.TieSlicesd("pred", mask_key="mask")]),
    training.N4Teacherd("image", iterations=[2]),
    training.RandEvenOutd("image", prob=1),
    training.RandSliced("image"),
    training.SimulatedHeadd("labels", scalp=(1, 3)),
]


def name_of(step):
    return type(step.transforms[-1] if isinstance(step, Compose) else step).__name__


def on_gpu(values):
    return torch.tensor(values).float().to(GPU)


def test_no_transform_is_left_out():
    aliases = [name for name in transforms.__all__ if name.endswith("Dict")]
    dictionary_forms = {getattr(transforms, alias).__name__ for alias in aliases}
    assert dictionary_forms - IN_BUNDLES_ONLY <= set(map(name_of, STEPS))


@pytest.mark.parametrize("step", STEPS, ids=name_of)
def test_a_transform_leaves_its_results_on_the_gpu(step, gpu):
    maps = {
        "scan": CUBE.image,
        "image": CUBE.image,
        "mask": CUBE.mask,
        "labels": CUBE.labels,
        "field": CUBE.field,
        "pred": CUBE.field - 1,
    }
    data = {key: MetaTensor(on_gpu(maps[key])[None], torch.tensor(AFFINE)) for key in maps}
    results = [value for value in step(data).values() if isinstance(value, torch.Tensor)]
    assert {result.device for result in results} == {gpu}


@pytest.mark.parametrize(
    ("metric", "maps"),
    [
        (evaluation.cv, [CUBE.image, CUBE.mask]),
        (evaluation.cjv, [CUBE.image, CUBE.labels == 1, CUBE.labels == 2]),
        (evaluation.cnr, [CUBE.image, CUBE.labels == 1, CUBE.labels == 2]),
        (evaluation.dice, [CUBE.mask, CUBE.labels == 1]),
        (evaluation.field_error, [CUBE.field, CUBE.field**2, CUBE.mask]),
        (evaluation.psnr, [CUBE.image, CUBE.clean, CUBE.mask]),
        (evaluation.ssim, [CUBE.image, CUBE.clean, CUBE.mask]),
    ],
    ids=["cv", "cjv", "cnr", "dice", "field_error", "psnr", "ssim"],
)
def test_a_metric_gives_on_a_gpu_what_it_gives_on_the_cpu(metric, maps, gpu):
    assert metric(*map(on_gpu, maps)) == pytest.approx(metric(*maps), rel=1e-4)
