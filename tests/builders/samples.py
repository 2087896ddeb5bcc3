"""The phantom as MONAI's dictionary transforms take it."""

import torch
from helpers import AFFINE, phantom
from monai.data import MetaTensor


def monai_sample(dims=3):
    """Return the phantom's ``image`` and ``label`` as MetaTensors: whole, or its middle slice."""
    sample = {}
    for key, volume in (("image", phantom().image), ("label", phantom().labels)):
        values = volume if dims == 3 else volume[..., volume.shape[2] // 2]
        sample[key] = MetaTensor(torch.tensor(values[None]).float(), affine=torch.tensor(AFFINE))
    return sample
