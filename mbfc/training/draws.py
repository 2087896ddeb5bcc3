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

_VALIDATION_RANK = 2**31  # No process has this rank, so validation shares no draw with training.


class Draws(Dataset):
    """A dataset of random examples, which takes its sources in turn.

    Each example follows from the seed, the process's rank, the epoch and its own index. The
    trainer sets the attribute ``epoch``.

    Args:
        sources: MONAI datasets whose transform is a ``Compose``. Empty ones are passed over.
        count: Examples in an epoch.
        seed: The seed.
        fixed: Draw once, and the same in every process, as validation needs.

    Returns:
        Indexed, an example: the source's tensors, as plain float32 tensors. Other values are
        dropped.

    Example:
        >>> from monai.data import Dataset
        >>> from monai.transforms import Compose
        >>> from mbfc.training import Draws, RandPictured, pictures
        >>> source = Dataset(pictures(1), Compose([RandPictured(16, photographs=0)]))
        >>> draws = Draws([source], count=4, seed=1)
        >>> draws[2]["image"].equal(draws[2]["image"]), draws[2]["image"].equal(draws[3]["image"])
        (True, False)
    """

    def __init__(
        self, sources: Sequence[Any], count: int, seed: int = 0, *, fixed: bool = False
    ) -> None:
        require(count >= 1, "steps_per_epoch, batch_size and val_examples must each be 1 or more.")
        self.sources = [source for source in sources if len(source) > 0]
        self.count = count
        self.seed = seed
        self.fixed = fixed
        self.epoch = 0
        if fixed:
            self.rank = _VALIDATION_RANK
        else:
            self.rank = dist.get_rank() if dist.is_initialized() else 0
        self._kept: dict[int, dict[str, Tensor]] = {}  # The examples of a fixed dataset.

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        if index >= self.count:
            raise IndexError(index)
        if not self.fixed:
            return self._draw(index)
        if index not in self._kept:
            self._kept[index] = self._draw(index)
        return self._kept[index]

    def _draw(self, index: int) -> dict[str, Tensor]:
        self.check()
        rng = np.random.RandomState([self.seed, self.rank, self.epoch, index])
        source = self.sources[index % len(self.sources)]
        source.transform.set_random_state(state=rng)
        example = source[rng.randint(len(source))]
        if isinstance(example, list):  # MONAI's random crops return a list of samples.
            example = example[0]
        tensors = {key: value for key, value in example.items() if isinstance(value, Tensor)}
        return {key: plain(value).float() for key, value in tensors.items()}

    def check(self) -> None:
        """Raise an error if there is nothing to draw from."""
        require(self.sources, "training needs a folder of scans. Pass --dataset_dir.")

    def fingerprint(self) -> str:
        """Return a digest of the sources' files, which moving their folders does not change."""
        texts: set[str] = set()
        for source in self.sources:
            for item in source.data:
                texts.update(value for value in item.values() if isinstance(value, str))
        paths = [Path(text) for text in texts if Path(text).is_file()]
        digests = sorted(hashlib.sha256(path.read_bytes()).digest() for path in paths)
        return hashlib.sha256(b"".join(digests)).hexdigest()

    @staticmethod
    def collate(examples: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
        """Stack examples into a batch.

        Sources differ in their further maps, so only those that every example has, in one shape,
        are kept.
        """
        batch = {}
        for key, first in examples[0].items():
            maps = [example[key] for example in examples if key in example]
            if len(maps) == len(examples) and all(other.shape == first.shape for other in maps):
                batch[key] = torch.stack(maps)
        require(
            "image" in batch or "image" not in examples[0],
            "the images of a batch differ in shape. Crop or resample them, or use --batch_size 1.",
        )
        return batch
