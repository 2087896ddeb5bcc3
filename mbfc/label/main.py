"""The app. MONAI Label loads a copy of this file, and needs a direct subclass in it."""

import os
from pathlib import Path
from typing import Any

from fastapi import HTTPException
from monailabel.config import settings
from monailabel.interfaces.app import MONAILabelApp

from mbfc import __version__
from mbfc.label.files import Studies, Uploads, allowed_folder, check_scan
from mbfc.label.task import ALLOWED_FOLDER, CorrectionTask
from mbfc.methods import METHODS

_LONGEST_PATH = 4000


class MbfcApp(MONAILabelApp):
    """One inference task per method, on the studies folder and on uploads."""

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

    def init_datastore(self) -> Studies:
        return Studies(
            self.studies,
            extensions=settings.MONAI_LABEL_DATASTORE_FILE_EXT,
            auto_reload=settings.MONAI_LABEL_DATASTORE_AUTO_RELOAD,
            read_only=settings.MONAI_LABEL_DATASTORE_READ_ONLY,
        )

    def _load_sessions(self, load: bool = False) -> Uploads | None:
        if not load:
            return None
        return Uploads(str(self._sessions_folder()), settings.MONAI_LABEL_SESSION_EXPIRY)

    def _sessions_folder(self) -> Path:
        return Path(self.app_dir, "sessions")

    def infer(self, request: dict[str, Any], datastore: Any = None) -> dict[str, Any]:
        return super().infer(self._checked(request), datastore)

    def infer_wsi(self, request: dict[str, Any], datastore: Any = None) -> dict[str, Any]:
        return super().infer_wsi(self._checked(request), datastore)

    def _checked(self, request: dict[str, Any]) -> dict[str, Any]:
        """Refuse an image that is not served, and tell the task which folder it may read."""
        image = request.get("image")
        if not isinstance(image, str) or not image or "\0" in image or len(image) > _LONGEST_PATH:
            raise HTTPException(400, "image must be the id of a stored image. Or upload a file.")
        # MONAI Label takes it for a path if such a file exists, and else for an id.
        # Path.exists would raise an error for a name that is too long.
        is_path = os.path.exists(image)  # noqa: PTH110
        path = image if is_path else self.datastore().get_image_uri(image)
        if not path and Path(image).name == image:
            raise HTTPException(404, f"no stored image has the id {image!r}. See /datastore/.")
        # This comes before "no such file", so that the reply does not tell which files exist.
        folder = allowed_folder(
            Path(path or image), studies=Path(self.studies), sessions=self._sessions_folder()
        )
        if not path:
            raise HTTPException(404, f"{image}: no such file. Check the path.")
        check_scan(Path(path), folder)
        return request | {ALLOWED_FOLDER: str(folder)}
