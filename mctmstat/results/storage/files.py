"""Writing a record to a file, and reading one back."""

import json
import os
import secrets
import stat
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing
from mctmstat.coresets.record import CoresetRecord
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.storage.archive import (
    MANIFEST,
    Inflated,
    check_sizes,
    checksum,
    read_arrays,
    write_archive,
)
from mctmstat.results.storage.migrations import MIGRATIONS, VERSION, migrate
from mctmstat.results.storage.redaction import redacted
from mctmstat.results.storage.tree import Tree
from mctmstat.results.storage.values import Reader, Writer

FORMAT = "mctmstat"


def write_file(record: FitRecord | CoresetRecord, path: str | os.PathLike[str], keep: Any = ()) -> None:
    """Save a record. An old file is replaced only by a new one that is complete, on disk and readable."""
    target = Path(path).resolve()
    if (target.exists() and not target.is_file()) or not target.parent.is_dir():
        raise MctmError(
            f"Cannot save to {str(path)!r}: give the name of an ordinary file in a folder that exists."
        )
    writer = Writer()
    manifest = {"format": FORMAT, "version": VERSION, "content": writer.write(redacted(record, keep))}
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else 0o666
    try:
        # From the start it lets nobody read whom the old file did not.
        with open(partial, "x+b", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _write_readable(file, manifest, writer.arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(mode)  # which the umask may have narrowed
        os.replace(partial, target)
    except OSError as error:  # which would name the partial file
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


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
    if version not in (*MIGRATIONS, VERSION):
        known = listing([*MIGRATIONS, VERSION])
        remedy = "Upgrade mctmstat." if version > VERSION else "No release wrote it."
        raise MctmError(f"It has format version {version}, and this release reads {known}. {remedy}")
    if archive.testzip():
        raise zipfile.BadZipFile("a checksum is wrong")

    is_intact = version == 1 or manifest["checksum"] == checksum(archive, manifest)  # the first had none
    tree = Tree(manifest["content"], read_arrays(archive))
    migrate(tree, version)
    record = Reader(tree).read(tree.content)
    if not isinstance(record, FitRecord | CoresetRecord):
        raise MctmError("It holds neither a fit nor a coreset.")
    if not is_intact:  # said last, since any other error says more
        raise ValueError("it was changed after it was saved")
    return record
