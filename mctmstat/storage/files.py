"""The file: a zip archive of a JSON manifest and NumPy arrays."""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.coresets.record import CoresetRecord
from mctmstat.fitting.record import FitRecord
from mctmstat.storage.migrations import current_version, migrate
from mctmstat.storage.tree import Tree
from mctmstat.storage.values import Reader, Writer

FORMAT = "mctmstat"
MANIFEST = "manifest.json"

# What reading a damaged file can raise.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
    StopIteration,
)


def write_file(record: FitRecord | CoresetRecord, path: str | os.PathLike[str]) -> None:
    """Save a record. An old file is replaced only by a new one that is complete and on disk."""
    writer = Writer()
    manifest = {"format": FORMAT, "version": current_version(), "content": writer.write(record)}
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise MctmError(f"Cannot save to {str(path)!r}: give the name of a file in a folder that exists.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            _write_archive(file, manifest, writer.arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _write_archive(file: BinaryIO, manifest: dict[str, Any], arrays: list[Array]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_file(path: str | os.PathLike[str]) -> FitRecord | CoresetRecord:
    """The record in a file of this or any earlier format version."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_archive(archive)
        except MctmError as error:
            raise MctmError(f"Cannot load {str(path)!r}. {error}") from None
        except DAMAGE as error:
            raise MctmError(
                f"Cannot load {str(path)!r}: it is cut short, damaged, or not a saved fit or coreset "
                f"({error})."
            ) from error


def _read_archive(archive: zipfile.ZipFile) -> FitRecord | CoresetRecord:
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

    tree = Tree(manifest["content"])
    migrate(tree, version)
    record = Reader(array, tree.nodes).read(tree.content)
    if not isinstance(record, FitRecord | CoresetRecord):
        raise MctmError("It holds neither a fit nor a coreset.")
    return record
