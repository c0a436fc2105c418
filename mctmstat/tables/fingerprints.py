"""Checksums of rows. They add up, so they do not depend on the rows' order or on how a source is split.

Saved files hold them, so a hash never changes. A better one gets the next `HASH_VERSION`, and a
design remembers the number that it was made with.
"""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array, spans
from mctmstat.tables.columns import LARGEST_EXACT, Column, is_dated

ODD = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which spreads bits well
HASH_VERSION = 2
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


def fingerprint_of(
    columns: Mapping[str, Column],
    responses: Collection[str],
    weights: Array,
    clusters: Array | None,
    version: int,
) -> Fingerprint:
    """The fingerprint of some columns, of which `responses` names the responses'. Arrays are (rows,)."""
    of_responses = [(WEIGHT_SALT, weights)]
    of_others = [] if clusters is None else [(CLUSTER_SALT, clusters)]
    for name, column in columns.items():
        group = of_responses if name in responses else of_others
        values = column if isinstance(column, np.ndarray) else label_codes(column, version)
        group.append((zlib.crc32(name.encode()), values))

    total = Fingerprint()
    for span in spans(len(weights), CACHED_ROWS):
        rows = np.zeros(span.stop - span.start, np.uint64)
        sums = []
        for group in (of_responses, of_others):
            for salt, values in group:  # numbers become codes only here, while they are in the cache
                codes = label_codes(values[span], version) if values.dtype == float else values[span]
                rows += _mixed(codes, salt)
            sums.append(int(_mixed(rows, ROW_SALT).sum()))
        total += Fingerprint(*sums)
    return total


def _mixed(bits: Array, salt: int) -> Array:
    mixed = bits + np.uint64(salt)
    mixed ^= mixed >> 32
    mixed *= ODD
    mixed ^= mixed >> 29
    return mixed


def label_codes(column: Column, version: int = HASH_VERSION) -> Array:
    """A 64-bit code for each value, the same in every table. A whole number has one, however it is stored."""
    if isinstance(column, np.ndarray):
        if version > 1:  # -0.0 is 0.0, and every NaN is the same
            column = column + 0.0
            column[np.isnan(column)] = np.nan
        return column.view(np.uint64)
    codes = _first_codes(column.categories) if version == 1 else _codes(column)
    return np.append(codes, np.uint64(0))[column.codes]  # a missing value's -1 finds the zero


def _codes(column: pd.Categorical) -> Array:
    """Of the levels. None depends on the others, which differ between a source's parts."""
    labels = column.categories
    if is_dated(column):
        return _hashed(pd.Index([str(label) for label in labels]))
    if labels.inferred_type not in ("integer", "floating", "mixed-integer-float", "boolean"):
        return _hashed(labels)
    numbers = labels.to_numpy(dtype=float) + 0.0
    codes = numbers.view(np.uint64).copy()
    is_large = np.isfinite(numbers) & (np.abs(numbers) >= LARGEST_EXACT)
    codes[is_large] = _hashed(pd.Index([str(int(label)) for label in labels[is_large]]))
    return codes


def _first_codes(labels: pd.Index) -> Array:
    if labels.dtype.kind in "fiub" and (np.abs(labels.to_numpy(dtype=float)) < LARGEST_EXACT).all():
        return np.asarray(labels.to_numpy(dtype=float).view(np.uint64))
    return _hashed(labels)


def _hashed(labels: pd.Index) -> Array:
    return np.asarray(pd.util.hash_array(labels.astype(str).to_numpy(dtype=object), categorize=False))
