"""The file: a zip archive of a JSON manifest and NumPy arrays."""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.storage.records import Reader, Writer

FORMAT, VERSION = "mctmstat", 1
MANIFEST = "manifest.json"
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


def save(item: Fit | Coreset, path: str | os.PathLike[str]) -> None:
    writer = Writer()
    manifest = {"format": FORMAT, "version": VERSION, "content": writer.write(item)}
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise MctmError(f"Cannot save to {str(path)!r}: give the name of a file in a folder that exists.")
    # The old file is replaced only by a new one that is complete and on disk.
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(writer.arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `Fit.save` or `Coreset.save` wrote.

    The file's formulas are checked against a list of allowed functions, and nothing else in it is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit or Coreset

    Raises
    ------
    MctmError
        If the file is damaged, of a later format, or holds a formula outside the allowed functions.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive)
        except MctmError as error:
            raise MctmError(f"Cannot load {str(path)!r}. {error}") from None
        except (*DAMAGE, OSError) as error:
            raise MctmError(
                f"Cannot load {str(path)!r}: it is cut short, damaged, or not a saved fit or coreset "
                f"({error})."
            ) from error


def _read(archive: zipfile.ZipFile) -> Fit | Coreset:
    manifest = json.loads(archive.read(MANIFEST))
    if manifest["format"] != FORMAT:
        raise MctmError("It is not a saved fit or coreset.")
    if manifest["version"] != VERSION:
        raise MctmError(
            f"It has format version {manifest['version']}, and this release reads up to {VERSION}. Upgrade "
            "mctmstat."
        )
    if archive.testzip():
        raise zipfile.BadZipFile("a checksum is wrong")
    item = Reader(lambda number: np.load(archive.open(f"{number}.npy"), allow_pickle=False)).read(
        manifest["content"]
    )
    if not isinstance(item, Fit | Coreset):
        raise MctmError("It holds neither a fit nor a coreset.")
    return item
