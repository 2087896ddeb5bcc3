"""MONAI Label's web application, behind the rule on origins."""

import json
from typing import Any

from fastapi import HTTPException
from monailabel.app import app as routes
from monailabel.endpoints import infer
from monailabel.interfaces.utils.app import app_instance
from monailabel.utils.async_tasks.task import AsyncTask

from mbfc.label.origins import SameOrigin
from mbfc.label.requests import UPLOAD_NAME
from mbfc.label.settings import Settings

_original_run_inference = infer.run_inference
_original_run_job = AsyncTask.run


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


def _run_checked_job(kind: str, request: Any = None, params: Any = None, **options: Any) -> Any:
    """Check a batch or a training at once. MONAI Label would accept it, and let it fail later."""
    app_instance().check_job(kind, (request or {}) | (params or {}))
    return _original_run_job(kind, request, params, **options)


infer.run_inference = _run_inference_with_name
AsyncTask.run = staticmethod(_run_checked_job)
routes.user_middleware.clear()  # MONAI Label's own middleware allows every origin.
_settings = Settings.current()
app = SameOrigin(routes, origins=_settings.origins, loopback=_settings.loopback)
