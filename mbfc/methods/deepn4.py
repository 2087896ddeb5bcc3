"""DeepN4, with its three ways of smoothing the field."""

from dataclasses import dataclass

from torch import Tensor

from mbfc.fields.scaling import divide_by_percentile
from mbfc.fields.smoothing import check_smoothing, smooth_log_field
from mbfc.methods.learned import Learned


@dataclass(frozen=True, kw_only=True)
class DeepN4(Learned):
    """A U-Net that predicts N4's field (Kanakaraj et al., 2024), for T1-weighted heads.

    Args:
        smoothing: ``gaussian``, ``bspline`` or ``none``: the paper's variants G, B and NS.
    """

    name = "deepn4"
    smoothing: str = "gaussian"

    def __post_init__(self) -> None:
        check_smoothing(self.smoothing)
        super().__post_init__()

    def predict(self, image: Tensor, trust: Tensor | None) -> Tensor:
        config = self.config
        scaled = divide_by_percentile(image, config["percentile"], clip=True)
        log_field = self.network(image.device)(scaled[None, None])[0, 0]
        return smooth_log_field(log_field, self.smoothing, **config["smoothing_sizes"])
