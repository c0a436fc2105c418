"""Checksums of rows. They add up, so they do not depend on the rows' order or on how a source is split.

Saved files hold them, so a `Hash` never changes. A better one is a new class, and a design remembers its own.
"""

import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.sizes import CACHE_BUDGET
from mctmstat.inputs.tables.columns import LARGEST_EXACT, Column, is_dated

ODD = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which spreads bits well
DIGEST_KEY = "mctmstat streams"  # it cannot be secret, since streams from any site must agree
WEIGHT_SALT, CLUSTER_SALT, ROW_SALT = range(3)


@dataclass(frozen=True)
class Fingerprint:
    """Sums of the rows' hashes, modulo 2^64. One that is zero is not known."""

    responses: int = 0  # over their columns and the weights: what models that are compared must share
    everything: int = 0

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        responses = (self.responses + other.responses) % 2**64
        everything = (self.everything + other.everything) % 2**64
        return Fingerprint(responses, everything)

    def admits(self, found: "Fingerprint") -> bool:
        """Whether rows with the found one may be those of this."""
        return self.responses in (0, found.responses) and self.everything in (0, found.everything)


def fingerprint_of(
    columns: Mapping[str, Column],
    responses: Collection[str],
    weights: Array,
    clusters: Array | None,
    hash_: "Hash",
) -> Fingerprint:
    """The fingerprint of some columns, of which `responses` names the responses'. Arrays are (rows,)."""
    of_responses = [(WEIGHT_SALT, weights)]
    of_others = [] if clusters is None else [(CLUSTER_SALT, clusters)]
    for name, column in columns.items():
        group = of_responses if name in responses else of_others
        values = column if isinstance(column, np.ndarray) else hash_.codes(column)
        group.append((zlib.crc32(name.encode()), values))

    total = Fingerprint()
    for span in spans(len(weights), CACHE_BUDGET):
        rows = np.zeros(span.stop - span.start, np.uint64)
        sums = []
        for group in (of_responses, of_others):
            for salt, values in group:  # numbers become codes only here, while they are in the cache
                codes = hash_.codes(values[span]) if values.dtype == float else values[span]
                rows += _mixed(codes, salt)
            sums.append(int(_mixed(rows, ROW_SALT).sum()))
        total += Fingerprint(*sums)
    return total


def paired_codes(first: Array, second: Array) -> Array:
    """A code for each pair of codes."""
    return _mixed(_mixed(first, CLUSTER_SALT) ^ _mixed(second, ROW_SALT), CLUSTER_SALT)


def _mixed(bits: Array, salt: int) -> Array:
    mixed = bits + np.uint64(salt)
    mixed ^= mixed >> 32
    mixed *= ODD
    mixed ^= mixed >> 29
    return mixed


@dataclass(frozen=True)
class Hash:
    """A 64-bit code for each value, the same in every table. A whole number has one, however it is stored."""

    def codes(self, column: Column) -> Array:
        if isinstance(column, np.ndarray):
            return self.of_numbers(column)
        return np.append(self.of_levels(column), np.uint64(0))[column.codes]  # a missing value's -1 finds 0

    def of_numbers(self, numbers: Array) -> Array:
        alike = numbers + 0.0  # -0.0 is 0.0
        alike[np.isnan(alike)] = np.nan  # and every NaN is the same
        return alike.view(np.uint64)

    def of_levels(self, column: pd.Categorical) -> Array:
        """None depends on the others, which differ between a source's parts."""
        labels = column.categories
        if is_dated(column):
            return text_codes(pd.Index([str(label) for label in labels]))
        if labels.inferred_type not in ("integer", "floating", "mixed-integer-float", "boolean"):
            return text_codes(labels)
        numbers = labels.to_numpy(dtype=float) + 0.0
        codes = numbers.view(np.uint64).copy()
        is_large = np.isfinite(numbers) & (np.abs(numbers) >= LARGEST_EXACT)
        codes[is_large] = text_codes(pd.Index([str(int(label)) for label in labels[is_large]]))
        return codes


HASH = Hash()


def text_codes(labels: pd.Index) -> Array:
    return np.asarray(pd.util.hash_array(labels.astype(str).to_numpy(dtype=object), categorize=False))


def digests(labels: Iterable[Any]) -> Array:
    """Whole numbers that tell equal labels from others, and from which a label cannot be read back."""
    texts = np.array([str(label) for label in labels], dtype=object)
    hashes = pd.util.hash_array(texts, hash_key=DIGEST_KEY, categorize=False)
    return (hashes >> 12).astype(np.int64)  # so that a float holds them exactly
