"""Keeping the server to the studies folder and to uploads.

MONAI Label takes any path for an image, and joins ids and tags into paths as they come.
"""

import os
import shutil
import tarfile
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from fastapi import HTTPException
from monailabel.datastore.local import LocalDatastore
from monailabel.utils.sessions import Sessions

from mbfc.io.discovery.files_read import files_read
from mbfc.io.formats.names import suffix_of
from mbfc.io.gradients import bval_file, table_paths
from mbfc.io.staging import Staging
from mbfc.io.text import read_text, write_text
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
    files = list(files_read(path))
    b_values = bval_file(path)
    if b_values:
        files.append(b_values)
    if not all(is_within(file, folder) for file in files):
        raise HTTPException(
            403,
            "this scan keeps data in a file outside its own folder, which is not served. Upload it "
            "as one file, or all its files as a session.",
        )


def allowed_folder(path: Path, *, studies: Path, sessions: Path) -> Path:
    """Return the folder within which all files of a requested image must lie, or refuse it.

    That is the studies folder, or the folder of one session. A single upload lies among other
    people's, so it may read nothing but itself, and its own path is returned.
    """
    if is_within(path, studies):
        return studies
    real_path = Path(os.path.realpath(path))
    sessions = sessions.resolve()
    if sessions in real_path.parents:
        session_id = real_path.relative_to(sessions).parts[0]
        return sessions / session_id
    uploads = Settings.current().uploads
    if uploads and real_path.parent == Path(uploads).resolve() and real_path.is_file():
        return real_path
    raise HTTPException(403, _OUTSIDE)


class Studies(LocalDatastore):
    """The studies folder. Nothing outside it is read, written or removed."""

    @property
    def folder(self) -> Path:
        """Where the studies are."""
        return Path(self._datastore_path)

    def served_files(self) -> list[Path]:
        """Return the stored images, and the b-values beside them, that may be read."""
        files = []
        for image_id in self.list_images():
            with suppress(HTTPException):
                path = Path(self.get_image_uri(image_id))
                check_scan(path, self.folder)
                files += [*files_read(path), *filter(None, [bval_file(path)])]
        return sorted(set(files))

    def gradient_tables(self, image_id: str) -> dict[str, str]:
        """Return the text of any ``bval`` and ``bvec`` file beside a stored image."""
        paths = table_paths(Path(self.get_image_uri(image_id)))
        return {
            kind: read_text(path)
            for kind, path in paths.items()
            if path.is_file() and is_within(path, self.folder)
        }

    def keep_scan(self, file: Path, model: str, name: str, tables: dict[str, str]) -> Path:
        """Copy a corrected scan into ``corrected/MODEL``, where it is neither image nor label.

        ``tables`` holds the text of any ``bval`` and ``bvec`` file.
        """
        target = self.folder / "corrected" / model / f"{name}{suffix_of(file)}"
        confine(target, self.folder / "corrected")
        confine(target, self.folder)
        with Staging() as staging:
            shutil.copyfile(file, staging.path(target))
            for ending, text in tables.items():
                write_text(staging.path(target.with_name(f"{Path(name).name}.{ending}")), text)
        return target

    def get_image_uri(self, image_id: str) -> str:
        return self._confined(super().get_image_uri(image_id))

    def get_label_uri(self, label_id: str, label_tag: str) -> str:
        return self._confined(super().get_label_uri(label_id, label_tag))

    def datalist(self, full_path: bool = True) -> list[dict[str, Any]]:
        items = super().datalist(full_path)
        items_with_full_paths = super().datalist(full_path=True)
        return [
            item
            for item, paths in zip(items, items_with_full_paths, strict=True)
            if all(is_within(path, self._datastore_path) for path in paths.values())
        ]

    def add_image(self, image_id: str, image_filename: str, image_info: dict[str, Any]) -> str:
        self._check_target(self._datastore.image_path(), image_id, image_filename)
        return super().add_image(image_id, image_filename, image_info)

    def remove_image(self, image_id: str) -> None:
        self.get_image_uri(image_id)  # Refuses an image outside the folder.
        super().remove_image(image_id)

    def save_label(
        self, image_id: str, label_filename: str, label_tag: str, label_info: dict[str, Any]
    ) -> str:
        tag_folder = self._datastore.label_path(label_tag)
        self._check_target(tag_folder, image_id, label_filename)
        confine(tag_folder, self._datastore.label_path(None))  # Or a label could replace an image.
        return super().save_label(image_id, label_filename, label_tag, label_info)

    def _confined(self, path: str) -> str:
        if path:  # MONAI Label gives an empty path for an unknown id.
            confine(path, self._datastore_path)
        return path

    def _check_target(self, folder: str, image_id: str, upload: str) -> None:
        """Refuse the path at which MONAI Label would store an upload, if it may not be written."""
        _, extension = self._to_id(Path(upload).name)
        target = Path(folder, image_id + extension)
        confine(target, self._datastore_path)
        if target.resolve() == Path(self._datastore_config_path).resolve():
            raise HTTPException(403, "this is the server's own index. Choose another name.")


class Uploads(Sessions):
    """The sessions, in which clients upload several files. None may reach outside its folder."""

    def get_session(self, session_id: str, update_ts: bool = True, fetch_cache: bool = True) -> Any:
        is_path = Path(session_id).name != session_id or session_id == ".."
        if is_path:
            return None
        return super().get_session(session_id, update_ts, fetch_cache)

    def add_session(
        self, data_file: str, expiry: int = 0, uncompress: bool = False, session_id: Any = None
    ) -> Any:
        if uncompress and Path(data_file).is_file() and not _is_plain_archive(data_file):
            raise HTTPException(400, "give a zip or tar archive of plain files, with no links.")
        return super().add_session(data_file, expiry, uncompress, session_id)


def _is_plain_archive(path: str) -> bool:
    """Say whether unpacking a file makes only files and folders, all below where it is unpacked."""
    if not tarfile.is_tarfile(path):
        return zipfile.is_zipfile(path)  # Python unpacks no link and no outside path from these.
    with tarfile.open(path) as archive:
        return all(_is_plain_member(member) for member in archive)


def _is_plain_member(member: tarfile.TarInfo) -> bool:
    name = Path(member.name)
    leads_outside = name.is_absolute() or ".." in name.parts
    return (member.isfile() or member.isdir()) and not leads_outside
