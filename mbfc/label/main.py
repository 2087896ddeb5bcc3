"""The app. MONAI Label loads a copy of this file, and needs a direct subclass in it."""

import os
from pathlib import Path
from typing import Any, TypeGuard

import torch
from fastapi import HTTPException
from monailabel.config import settings
from monailabel.interfaces.app import MONAILabelApp

from mbfc import __version__
from mbfc.io.discovery.companions import COMPANION_REASON, is_companion
from mbfc.label.files import Studies, Uploads, allowed_folder, check_scan
from mbfc.label.models import TISSUES, fine_tuned, models_to_serve
from mbfc.label.requests import ALLOWED_FOLDER, Request, refusing_bad_input
from mbfc.label.settings import Settings
from mbfc.label.task import CorrectionTask, TissueTask
from mbfc.label.trainer import FineTuningTask, finetune_config

_LONGEST_PATH = 4000
_TABLES = ("bval", "bvec")


class MbfcApp(MONAILabelApp):
    """Correction, tissue classes and fine-tuning, on the studies folder and on uploads."""

    def __init__(self, app_dir: str, studies: str, conf: dict[str, Any]) -> None:
        self.models = models_to_serve(Settings.current().bundles)
        self.fine_tuners = {}
        for name, model in list(self.models.items()):
            config_file = finetune_config(model)
            if config_file.is_file():
                tuned_name, tuned = fine_tuned(name, model, Path(studies))
                self.models[tuned_name] = tuned
                self.fine_tuners[name] = FineTuningTask(
                    config_file, Path(tuned.files["checkpoint"])
                )
        super().__init__(
            app_dir,
            studies,
            conf,
            name="mbfc",
            description="MRI bias-field correction",
            version=__version__,
        )

    def init_infers(self) -> dict[str, Any]:
        corrections = {name: CorrectionTask(model) for name, model in self.models.items()}
        return {**corrections, TISSUES: TissueTask()}

    def init_trainers(self) -> dict[str, FineTuningTask]:
        return self.fine_tuners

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

    def check_job(self, kind: str, request: Request) -> None:
        """Refuse a batch or a training with wrong options, before it goes to the background."""
        tasks = {"batch_infer": self._infers, "train": self._trainers}.get(kind, {})
        with refusing_bad_input():
            task = _task_for(request, tasks)
            task.check(_on_available_device(request) if kind == "batch_infer" else request)

    def infer(self, request: Request, datastore: Any = None) -> dict[str, Any]:
        task = _task_for(request, self._infers)
        request = self._checked(request)
        if not (isinstance(task, CorrectionTask) and request.get("save_label")):
            return super().infer(request, datastore)
        # MONAI Label would file the result among the labels, though it is a scan.
        reply = super().infer(request | {"save_label": False}, datastore)
        if not _is_path(request["image"]):
            reply["params"]["saved"] = str(self._keep_result(request, reply))
        return reply | {"label": None}

    def _keep_result(self, request: Request, reply: dict[str, Any]) -> Path:
        """Store a stored image's field, or its corrected scan with any gradient table."""
        studies, image_id = self.datastore(), request["image"]
        file, model = Path(reply["file"]), request["model"]
        if request.get("result") == "field":
            return studies.keep_scan(file, model, f"{image_id}_field", tables={})
        in_header = {key: reply["params"][key] for key in _TABLES if key in reply["params"]}
        beside_image = studies.gradient_tables(image_id)
        return studies.keep_scan(file, model, image_id, tables=in_header | beside_image)

    def batch_infer(self, request: Request, datastore: Any = None) -> dict[str, Any]:
        def infer_or_explain(one_request: Request, store: Any) -> dict[str, Any]:
            if is_companion(Path(f"{one_request['image']}.nii")):
                return {"skipped": COMPANION_REASON}
            try:
                return self.infer(one_request, store)
            except HTTPException as error:  # One bad scan must not end the batch.
                print(f"Failed: {error.detail}", flush=True)
                return {"error": error.detail}

        request = _on_available_device(request)
        return self._batch_infer(request, datastore or self.datastore(), infer_or_explain)

    def infer_wsi(self, request: Request, datastore: Any = None) -> dict[str, Any]:
        return super().infer_wsi(self._checked(request), datastore)

    def _checked(self, request: Request) -> Request:
        """Refuse an image or a mask that is not served, and tell the task what it may read."""
        image, mask = request.get("image"), request.get("label")
        if not _could_be_path(image):
            raise HTTPException(400, "image must be the id of a stored image. Or upload a file.")
        path = image if _is_path(image) else self.datastore().get_image_uri(image)
        if not path and Path(image).name == image:
            raise HTTPException(404, f"no stored image has the id {image!r}. See /datastore/.")
        # This comes before "no such file", so that the reply does not tell which files exist.
        folder = self._allowed_folder(Path(path or image))
        if not path:
            raise HTTPException(404, f"{image}: no such file. Check the path.")
        check_scan(Path(path), folder)
        if mask is not None:
            if not _could_be_path(mask):
                raise HTTPException(400, "label must be an uploaded mask.")
            check_scan(Path(mask), self._allowed_folder(Path(mask)))
        return request | {ALLOWED_FOLDER: str(folder)}

    def _allowed_folder(self, path: Path) -> Path:
        return allowed_folder(path, studies=Path(self.studies), sessions=self._sessions_folder())


def _task_for(request: Request, tasks: dict[str, Any]) -> Any:
    name = request.get("model")
    if not isinstance(name, str) or name not in tasks:
        raise HTTPException(404, f"there is no such task as {name!r}. See /info/.")
    return tasks[name]


def _on_available_device(request: Request) -> Request:
    """By default MONAI Label spreads a batch over the GPUs, even if there are none."""
    device = request.get("device", "cuda")
    if device == "cuda" and torch.cuda.is_available():
        return request
    return request | {"device": "cpu" if device == "cuda" else device, "multi_gpu": False}


def _could_be_path(value: object) -> TypeGuard[str]:
    return isinstance(value, str) and 0 < len(value) <= _LONGEST_PATH and "\0" not in value


def _is_path(image: str) -> bool:
    """MONAI Label takes an image for a path if such a file exists, and else for an id."""
    return os.path.exists(image)  # noqa: PTH110  Path.exists fails on a name that is too long.
