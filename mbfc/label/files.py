"""Keeping the server to the studies folder and to uploads.

MONAI Label takes any path for an image, and joins ids and tags into paths as they come.
"""

import os
import tarfile
import zipfile
from pathlib import Path
from typing import Any

from fastapi import HTTPException
from monailabel.datastore.local import LocalDatastore
from monailabel.utils.sessions import Sessions

from mbfc.io.discovery.files_read import files_read
from mbfc.io.gradients import bval_file
from mbfc.label.settings import Settings

_OUTSIDE = "only the studies folder and uploads are served. Upload the image, or give its id."


def is_within(path: str | Path, folder: str | Path) -> bool:
    """Say whether a path, with its links followed, is a folder or lies below it."""
    try:
        return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))
    except ValueError:  # A null byte.
        return False


def confine(path: str | Path, folder: str | Path) -> None:
    """Refuse a path outside the folder."""
    if not is_within(path, folder):
        raise HTTPException(403, _OUTSIDE)


def check_scan(path: Path, folder: Path) -> None:
    """Refuse a scan unless every file that reading it opens lies in the folder."""
    confine(path, folder)
    files = [*files_read(path), *filter(None, [bval_file(path)])]
    if not all(is_within(file, folder) for file in files):
        raise HTTPException(
            403,
            "this scan keeps data in a file outside its own folder, which is not served. Upload it "
            "as one file, or all its files as a session.",
        )


def home_of(path: Path, studies: Path, sessions: Path) -> Path:
    """Return the folder to which a requested image must keep. One upload is a file on its own."""
    if is_within(path, studies):
        return studies
    real, sessions = Path(os.path.realpath(path)), sessions.resolve()
    if sessions in real.parents:
        return sessions / real.relative_to(sessions).parts[0]
    uploads = Settings.current().uploads
    if uploads and real.parent == Path(uploads).resolve() and real.is_file():
        return real
    raise HTTPException(403, _OUTSIDE)


class Studies(LocalDatastore):
    """The studies folder. Nothing outside it is read, written or removed."""

    def get_image_uri(self, image_id: str) -> str:
        return self._confined(super().get_image_uri(image_id))

    def get_label_uri(self, label_id: str, label_tag: str) -> str:
        return self._confined(super().get_label_uri(label_id, label_tag))

    def datalist(self, full_path: bool = True) -> list[dict[str, Any]]:
        pairs = zip(super().datalist(full_path), super().datalist(), strict=True)
        return [
            item
            for item, full in pairs
            if all(is_within(path, self._datastore_path) for path in full.values())
        ]

    def add_image(self, image_id: str, image_filename: str, image_info: dict[str, Any]) -> str:
        name = image_id + self._to_id(Path(image_filename).name)[1]
        self._check_target(self._datastore.image_path(), name)
        return super().add_image(image_id, image_filename, image_info)

    def remove_image(self, image_id: str) -> None:
        self.get_image_uri(image_id)
        super().remove_image(image_id)

    def save_label(
        self, image_id: str, label_filename: str, label_tag: str, label_info: dict[str, Any]
    ) -> str:
        name = image_id + self._to_id(Path(label_filename).name)[1]
        self._check_target(self._datastore.label_path(label_tag), name)
        confine(self._datastore.label_path(label_tag), self._datastore.label_path(None))
        return super().save_label(image_id, label_filename, label_tag, label_info)

    def _confined(self, path: str) -> str:
        if path:
            confine(path, self._datastore_path)
        return path

    def _check_target(self, folder: str, name: str) -> None:
        target = Path(self._confined(str(Path(folder, name))))
        if target.resolve() == Path(self._datastore_config_path).resolve():
            raise HTTPException(403, "this is the server's own index. Choose another name.")


class Uploads(Sessions):
    """The sessions. An id is not a path, and an archive holds plain files below its own top."""

    def get_session(self, session_id: str, update_ts: bool = True, fetch_cache: bool = True) -> Any:
        if Path(session_id).name != session_id or session_id == "..":
            return None
        return super().get_session(session_id, update_ts, fetch_cache)

    def add_session(
        self, data_file: str, expiry: int = 0, uncompress: bool = False, session_id: Any = None
    ) -> Any:
        if uncompress and Path(data_file).is_file() and not _is_plain_archive(data_file):
            raise HTTPException(400, "give a zip or tar archive of plain files, with no links.")
        return super().add_session(data_file, expiry, uncompress, session_id)


def _is_plain_archive(path: str) -> bool:
    if not tarfile.is_tarfile(path):
        return zipfile.is_zipfile(path)  # Python unpacks no link and no outside path from these.
    with tarfile.open(path) as archive:
        return all(
            (member.isfile() or member.isdir())
            and not (Path(member.name).is_absolute() or ".." in Path(member.name).parts)
            for member in archive
        )
