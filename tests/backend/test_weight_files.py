"""Reading files of weights, with torch and without."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import torch
from helpers import ROOT, refuses

from mbfc.backend.state_dicts import mismatches
from mbfc.backend.weight_arrays import read_arrays


def test_weights_are_read_as_torch_reads_them():
    base = torch.arange(24.0).view(4, 6)
    state = {
        "view": base[1:, ::2].T,
        "double": base.double(),
        "scalar": torch.tensor(2),
        "parameter": torch.nn.Parameter(base),
    }
    torch.save(state, "a.pt")
    found = read_arrays("a.pt")
    assert list(found) == list(state)
    for name, values in state.items():
        np.testing.assert_array_equal(found[name], values.detach().numpy(), strict=True)


def test_code_in_a_file_of_weights_does_not_run(scan):
    class Touch:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    with zipfile.ZipFile("bad.pt", "w") as archive:
        archive.writestr("bad/data.pkl", pickle.dumps({"weights": Touch()}))
    refuses("correct", scan, "-o", "o.nii", "-O", "checkpoint=bad.pt", saying="more than tensors")


def test_a_file_that_holds_objects_is_refused(scan):
    torch.save({"weights": Path("an object")}, "objects.pt")
    refuses(
        "correct", scan, "-o", "o.nii", "-O", "checkpoint=objects.pt", saying="more than tensors"
    )


def test_another_networks_weights_are_refused(scan):
    other = f"checkpoint={ROOT}/bundles/implicit/models/model.pt"
    refuses("correct", scan, "-o", "o.nii", "-O", other, saying=["model.pt", "do not match"])


def test_each_tensor_that_does_not_fit_is_described():
    state = {"weight": torch.zeros(1, 3), "extra": torch.zeros(1)}
    assert mismatches(torch.nn.Linear(2, 1), state) == [
        "bias is missing",
        "extra is not in the network",
        "weight has shape (1, 3), not (1, 2)",
    ]
