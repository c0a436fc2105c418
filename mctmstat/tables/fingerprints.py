"""Checksums of rows. They add up, so they do not depend on the rows' order or on how a source is split.

Saved files hold them, so a hash never changes. A better one gets the next number in `HASHES`, and a
design remembers the number that it was made with.
"""

import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array, spans
from mctmstat.tables.table import Column

ODD = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which spreads bits well
CACHED_ROWS = 2**15
WEIGHT_SALT, CLUSTER_SALT, ROW_SALT = range(3)


@dataclass(frozen=True)
class Fingerprint:
    """Sums of the rows' hashes, modulo 2^64."""

    responses: int = 0  # over their columns and the weights: what models that are compared must share
    everything: int = 0

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        responses = (self.responses + other.responses) % 2**64
        everything = (self.everything + other.everything) % 2**64
        return Fingerprint(responses, everything)


def _first_hash(
    columns: Mapping[str, Column], responses: Collection[str], weights: Array, clusters: Array | None
) -> Fingerprint:
    """The fingerprint of some columns, of which `responses` names the responses'. Arrays are (rows,)."""
    of_responses = [(WEIGHT_SALT, label_codes(weights))]
    of_others = [] if clusters is None else [(CLUSTER_SALT, clusters)]
    for name, column in columns.items():
        group = of_responses if name in responses else of_others
        group.append((zlib.crc32(name.encode()), label_codes(column)))

    total = Fingerprint()
    for span in spans(len(weights), CACHED_ROWS):
        rows = np.zeros(span.stop - span.start, np.uint64)
        sums = []
        for group in (of_responses, of_others):
            for salt, codes in group:
                rows += _mixed(codes[span], salt)
            sums.append(int(_mixed(rows, ROW_SALT).sum()))
        total += Fingerprint(*sums)
    return total


HASHES: dict[int, Callable[..., Fingerprint]] = {1: _first_hash}
HASH_VERSION = max(HASHES)


def _mixed(bits: Array, salt: int) -> Array:
    mixed = bits + np.uint64(salt)
    mixed ^= mixed >> 32
    mixed *= ODD
    mixed ^= mixed >> 29
    return mixed


def label_codes(column: Column) -> Array:
    """A 64-bit code for each value, the same in every table. A whole number has one, however it is stored."""
    if isinstance(column, np.ndarray):
        return column.view(np.uint64)
    labels = column.categories
    if labels.dtype.kind in "fiub" and (np.abs(labels.to_numpy(dtype=float)) < 2**53).all():
        codes = labels.to_numpy(dtype=float).view(np.uint64)
    else:
        codes = pd.util.hash_array(labels.astype(str).to_numpy(dtype=object), categorize=False)
    return np.append(codes, np.uint64(0))[column.codes]  # a missing value's -1 finds the zero
