"""Writing a record to a file, and reading one back."""

import json
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.coresets.record import CoresetRecord
from mctmstat.fitting.record import FitRecord
from mctmstat.storage.archive import MANIFEST, Inflated, check_sizes, checksum, write_archive
from mctmstat.storage.migrations import current_version, migrate
from mctmstat.storage.tree import Tree
from mctmstat.storage.values import Reader, Writer

FORMAT = "mctmstat"
FIRST_SEALED = 7  # the version from which a manifest has a checksum


def write_file(record: FitRecord | CoresetRecord, path: str | os.PathLike[str]) -> None:
    """Save a record. An old file is replaced only by a new one that is complete, on disk and readable."""
    target = Path(path).resolve()
    if (target.exists() and not target.is_file()) or not target.parent.is_dir():
        raise MctmError(
            f"Cannot save to {str(path)!r}: give the name of an ordinary file in a folder that exists."
        )
    writer = Writer()
    manifest = {"format": FORMAT, "version": current_version(), "content": writer.write(record)}
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("x+b") as file:
            _write_readable(file, manifest, writer.arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _write_readable(file: BinaryIO, manifest: dict[str, Any], arrays: list[Array]) -> None:
    """Compressed, unless it shrinks so far that reading would refuse it."""
    for compression in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED):
        file.seek(0)
        file.truncate()
        write_archive(file, manifest, arrays, compression)
        try:
            with zipfile.ZipFile(file) as archive:
                _read_archive(archive)
            return
        except Inflated:
            continue
        except MctmError as error:
            raise MctmError(f"Cannot save this, because the file would not load again. {error}") from None


def read_file(path: str | os.PathLike[str]) -> FitRecord | CoresetRecord:
    """The record in a file of this or any earlier format version."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_archive(archive)
        except MctmError as error:
            raise MctmError(f"Cannot load {str(path)!r}. {error}") from None
        except Exception as error:  # damage can show as nearly any
            raise MctmError(
                f"Cannot load {str(path)!r}: it is cut short, damaged, or not a saved fit or coreset "
                f"({error})."
            ) from error


def _read_archive(archive: zipfile.ZipFile) -> FitRecord | CoresetRecord:
    check_sizes(archive)
    manifest = json.loads(archive.read(MANIFEST))
    if manifest["format"] != FORMAT:
        raise MctmError("It is not a saved fit or coreset.")
    version = manifest["version"]
    if version not in range(1, current_version() + 1):
        raise MctmError(
            f"It has format version {version}, and this release reads up to {current_version()}. Upgrade "
            "mctmstat."
        )
    if archive.testzip():
        raise zipfile.BadZipFile("a checksum is wrong")

    def array(number: int) -> Array:
        return np.load(archive.open(f"{number}.npy"), allow_pickle=False)

    is_intact = version < FIRST_SEALED or manifest.get("checksum") == checksum(archive, manifest)
    tree = Tree(manifest["content"])
    migrate(tree, version)
    record = Reader(array, tree.nodes).read(tree.content)
    if not isinstance(record, FitRecord | CoresetRecord):
        raise MctmError("It holds neither a fit nor a coreset.")
    if not is_intact:  # said last, since any other error says more
        raise ValueError("it was changed after it was saved")
    return record
