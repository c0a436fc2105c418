"""The zip archive of a manifest and arrays. What it claims of its sizes is checked before any is read."""

import hashlib
import json
import math
import zipfile
from typing import Any, BinaryIO

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.sizes import MAX_PARAMETERS

MANIFEST = "manifest.json"
HARMLESS_BYTES = 128 * 2**20
MOST_INFLATION = 100  # of the packed size, beyond that
MOST_MATRICES = 12  # in the parameters. Strata leave them mostly zeros, so they may inflate by any factor


class Inflated(MctmError):
    """An archive that would unpack to far more than its size."""


def write_archive(file: BinaryIO, manifest: dict[str, Any], arrays: list[Array], compression: int) -> None:
    with zipfile.ZipFile(file, "w", compression) as archive:
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        sealed = manifest | {"checksum": checksum(archive, manifest)}
        archive.writestr(MANIFEST, json.dumps(sealed, allow_nan=False))


def read_arrays(archive: zipfile.ZipFile) -> list[Array]:
    count = sum(name.endswith(".npy") for name in archive.namelist())
    return [np.load(archive.open(f"{number}.npy"), allow_pickle=False) for number in range(count)]


def checksum(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> str:
    """Of the content and the arrays together. It shows a change that went with packing the file again."""
    members = sorted(
        (member.filename, member.CRC) for member in archive.infolist() if member.filename != MANIFEST
    )
    return hashlib.sha256(json.dumps([manifest["content"], members]).encode()).hexdigest()


def check_sizes(archive: zipfile.ZipFile) -> None:
    unpacked = 0
    matrices = 0
    for member in archive.infolist():
        shape = _checked_shape(archive, member) if member.filename.endswith(".npy") else ()
        is_matrix = len(shape) == 2 and shape[0] == shape[1] <= MAX_PARAMETERS
        if is_matrix and member.file_size > HARMLESS_BYTES / 16 and matrices < MOST_MATRICES:
            matrices += 1
        else:
            unpacked += member.file_size
    packed = sum(member.compress_size for member in archive.infolist())
    limit = max(HARMLESS_BYTES, MOST_INFLATION * packed)
    if unpacked > limit:
        raise Inflated(
            f"It would unpack to {unpacked / 1e6:,.0f} MB from {packed / 1e6:,.1f}, and the limit for that "
            f"size is {limit / 1e6:,.0f}. No saved fit or coreset does."
        )


def _checked_shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, ...]:
    with archive.open(member) as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = (
            np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
        raise ValueError(
            f"{member.filename} claims {math.prod(shape):,} values, and holds {member.file_size:,} bytes"
        )
    return shape if dtype.itemsize <= 8 else ()
