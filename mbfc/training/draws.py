"""Examples that depend on a seed alone, so that neither workers nor a restart change them."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import Dataset

from mbfc.backend.metatensors import plain
from mbfc.errors import require

_FIXED = 2**31  # Stands in for the rank, so that validation shares no draw with training.


class Draws(Dataset):
    """Random examples, from each source in turn. The trainer sets ``epoch``.

    Args:
        sources: MONAI datasets with a ``Compose``. Empty ones are passed over.
        count: Examples in an epoch.
        seed: With the process's rank and the epoch, it decides each example.
        fixed: Draw once, and the same in every process, as validation needs.
    """

    def __init__(
        self, sources: Sequence[Any], count: int, seed: int = 0, *, fixed: bool = False
    ) -> None:
        require(count >= 1, "steps_per_epoch, batch_size and val_examples must each be 1 or more.")
        self.sources, self.count = [source for source in sources if len(source)], count
        self.seed, self.fixed, self.epoch = seed, fixed, 0
        self.rank = _FIXED if fixed else dist.get_rank() if dist.is_initialized() else 0
        self._kept: dict[int, dict[str, Tensor]] = {}

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        if index >= self.count:
            raise IndexError(index)
        if index in self._kept:
            return self._kept[index]
        self.check()
        rng = np.random.RandomState([self.seed, self.rank, self.epoch, index])
        source = self.sources[index % len(self.sources)]
        source.transform.set_random_state(state=rng)
        example = source[rng.randint(len(source))]
        example = example[0] if isinstance(example, list) else example
        example = {k: plain(v).float() for k, v in example.items() if isinstance(v, Tensor)}
        return self._kept.setdefault(index, example) if self.fixed else example

    def check(self) -> None:
        """Raise an error if there is nothing to draw from."""
        require(self.sources, "training needs a folder of scans. Pass --dataset_dir.")

    def fingerprint(self) -> str:
        """Return a digest of the sources' files, which moving their folders does not change."""
        names = {
            v for s in self.sources for item in s.data for v in item.values() if isinstance(v, str)
        }
        files = (Path(name) for name in names if Path(name).is_file())
        digests = sorted(hashlib.sha256(file.read_bytes()).digest() for file in files)
        return hashlib.sha256(b"".join(digests)).hexdigest()

    @staticmethod
    def collate(examples: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
        """Stack the maps that all examples have in one shape. Sources differ in their others."""
        shapes = {
            key: {getattr(example.get(key), "shape", None) for example in examples}
            for key in examples[0]
        }
        require(
            len(shapes.get("image", ())) <= 1,
            "the images of a batch differ in shape. Crop or resample them, or use --batch_size 1.",
        )
        alike = (key for key, found in shapes.items() if len(found) == 1)
        return {key: torch.stack([example[key] for example in examples]) for key in alike}
