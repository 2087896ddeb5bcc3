"""The app. MONAI Label loads a copy of this file, and needs a direct subclass in it."""

from typing import Any

from monailabel.interfaces.app import MONAILabelApp

from mbfc import __version__
from mbfc.label.task import CorrectionTask
from mbfc.methods import METHODS


class MbfcApp(MONAILabelApp):
    """One inference task per method."""

    def __init__(self, app_dir: str, studies: str, conf: dict[str, Any]) -> None:
        super().__init__(
            app_dir,
            studies,
            conf,
            name="mbfc",
            description="MRI bias-field correction",
            version=__version__,
        )

    def init_infers(self) -> dict[str, CorrectionTask]:
        return {name: CorrectionTask(name) for name in METHODS}
