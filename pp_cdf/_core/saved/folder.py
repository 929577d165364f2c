"""Replacing the files of a save, so that the folder holds a whole one at every moment.

New files are written aside. The earlier ones are then moved aside, where `locate` still finds them
by their checksums, and the new ones take their places. Replacing the manifest commits the save.
"""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pp_cdf._core.errors import InvalidNet

FORMAT_VERSION = 1
MANIFEST = "pp_cdf_manifest.json"
_WORK = ".pp_cdf_saving"
_FILE_NAME = re.compile(r"(?:\w[\w-]*/\w[\w-]*|summary|violations)\.(?:csv|json|xlsx)")


def read_manifest(folder: Path) -> dict[str, Any]:
    """A manifest of a known version, whose `files` map names in the folder to checksums."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InvalidNet(f"{path} is missing: the folder holds no saved result")
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        version = manifest["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"{version!r} is no format version")
        if version <= FORMAT_VERSION:
            if not isinstance(manifest["files"], dict):
                raise TypeError("it has no list of files")
            for name in manifest["files"]:
                _check_name(name)
            return manifest
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InvalidNet(f"{path} is damaged: {error}") from None
    raise InvalidNet(
        f"{path} has format version {version}, newer than {FORMAT_VERSION}: upgrade pp_cdf"
    )


def locate(folder: Path, name: str, checksum: str) -> Path:
    """A file as it was saved, also if an interrupted save has moved it aside."""
    for path in (_inside(folder, name), _inside(folder, f"{_WORK}/old/{name}")):
        if _checksum(path) == checksum:
            return path
    cause = "is damaged, or was changed after saving" if (folder / name).exists() else "is missing"
    raise InvalidNet(f"{folder / name} {cause}")


def replace_save(
    folder: Path, writers: Mapping[str, Callable[[Path], None]], content: dict[str, Any]
) -> None:
    """Write each file, and a manifest with `content`, in place of an earlier save."""
    for name in writers:
        _check_name(name)
    folder.mkdir(parents=True, exist_ok=True)
    _tidy(folder)
    earlier, work = _listed(folder), folder / _WORK
    for name in (*writers, *earlier):
        path = _inside(folder, name)
        if path.is_dir() or (os.path.lexists(path) and name not in earlier):
            raise FileExistsError(f"{path} is not from an earlier save; move it or save elsewhere")
    try:
        files = {name: _written(work / "new" / name, write) for name, write in writers.items()}
        text = json.dumps({"format_version": FORMAT_VERSION, "files": files, **content})
        _written(work / "new" / MANIFEST, lambda path: path.write_text(text, encoding="utf-8"))
        _move(work / "new", work, MANIFEST)  # from here on, `_tidy` knows the new files
        for name in earlier:
            if (folder / name).exists():
                _move(folder, work / "old", name)
        for name in files:
            _move(work / "new", folder, name)
        _move(work, folder, MANIFEST)
    finally:
        with suppress(OSError):  # the next save tries again
            _tidy(folder)
    _prune(folder, earlier)


def _tidy(folder: Path) -> None:
    """Undo a save that was not committed, and remove what was set aside."""
    work = _inside(folder, _WORK)
    if (work / MANIFEST).exists():
        earlier, abandoned = _listed(folder), _listed(work)
        for name, checksum in abandoned.items():
            path = _inside(folder, name)
            was_placed = name not in earlier and not (work / "new" / name).exists()
            if was_placed and _checksum(path) == checksum:
                path.unlink()
        for name in earlier:
            if _inside(folder, f"{_WORK}/old/{name}").exists():
                _move(work / "old", folder, name)
        _prune(folder, abandoned)
        (work / MANIFEST).unlink()
    if work.exists():
        shutil.rmtree(work)


def _prune(folder: Path, names: Iterable[str]) -> None:
    for parent in {(folder / name).parent for name in names} - {folder}:
        with suppress(OSError):  # it is not empty
            parent.rmdir()


def _listed(folder: Path) -> dict[str, str]:
    return read_manifest(folder)["files"] if (folder / MANIFEST).exists() else {}


def _check_name(name: str) -> None:
    if not _FILE_NAME.fullmatch(name):
        raise ValueError(f"{name!r} is not the name of a table inside the folder")


def _inside(folder: Path, name: str) -> Path:
    if Path(os.path.realpath(folder / name)) != Path(os.path.realpath(folder)) / name:
        raise InvalidNet(f"{folder / name} is behind a link, which may lead outside the folder")
    return folder / name


def _move(source: Path, target: Path, name: str) -> None:
    path = _inside(target, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    os.replace(source / name, path)


def _written(path: Path, write: Callable[[Path], object]) -> str | None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path)
    with path.open("rb+") as file:
        os.fsync(file.fileno())
    return _checksum(path)


def _checksum(path: Path) -> str | None:
    if not path.is_file():
        return None
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()
