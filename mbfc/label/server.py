"""MONAI Label's web application, behind the rule on origins."""

import json
from typing import Any

from fastapi import HTTPException
from monailabel.app import app as routes
from monailabel.endpoints import infer

from mbfc.label.origins import SameOrigin
from mbfc.label.settings import Settings
from mbfc.label.task import UPLOAD_NAME

_original_run_inference = infer.run_inference


def _run_inference_with_name(
    tasks: Any, model: str, image: str, session: str, params: str, file: Any, *rest: Any
) -> Any:
    """Pass an upload's file name on to the task.

    The name can tell that a scan is a phase image or a map, but MONAI Label's route drops it.
    """
    upload_name = file.filename if file else None
    try:
        params = json.dumps(json.loads(params or "{}") | {UPLOAD_NAME: upload_name})
    except (TypeError, ValueError) as error:
        raise HTTPException(400, "params must be a JSON object, such as {}.") from error
    return _original_run_inference(tasks, model, image, session, params, file, *rest)


infer.run_inference = _run_inference_with_name
routes.user_middleware.clear()  # MONAI Label's own middleware allows every origin.
_settings = Settings.current()
app = SameOrigin(routes, origins=_settings.origins, loopback=_settings.loopback)
