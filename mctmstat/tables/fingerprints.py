"""Checksums of rows. They add up, so they do not depend on the rows' order or on how a source is split."""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array, spans
from mctmstat.tables.table import Column

ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Fingerprint:
    responses: int = 0  # with the weights: what models that are compared must share
    everything: int = 0

    @classmethod
    def of(
        cls, columns: Mapping[str, Column], responses: Collection[str], weights: Array, clusters: Array | None
    ) -> "Fingerprint":
        codes = {name: label_codes(column) for name, column in columns.items()}
        total = cls()
        for span in spans(len(weights), 2**15):
            rows, sums = _mixed(label_codes(weights[span]), 0), []
            for of_responses in (True, False):
                for name, own in codes.items():
                    if (name in responses) == of_responses:
                        rows += _mixed(own[span], zlib.crc32(name.encode()))
                if not of_responses and clusters is not None:
                    rows += _mixed(clusters[span], 1)
                sums.append(int(_mixed(rows, 2).sum()))
            total += cls(*sums)
        return total

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        return Fingerprint(
            (self.responses + other.responses) % 2**64, (self.everything + other.everything) % 2**64
        )


def _mixed(bits: Array, salt: int) -> Array:
    mixed = bits + np.uint64(salt)
    mixed ^= mixed >> 32
    mixed *= ODD
    mixed ^= mixed >> 29
    return mixed


def label_codes(column: Column) -> Array:
    """A 64-bit code for each value, the same in every table.

    A whole number has one code, however it is stored.
    """
    if isinstance(column, np.ndarray):
        return column.view(np.uint64)
    labels = column.categories
    if labels.dtype.kind in "fiub" and (np.abs(labels.to_numpy(dtype=float)) < 2**53).all():
        codes = labels.to_numpy(dtype=float).view(np.uint64)
    else:
        codes = pd.util.hash_array(labels.astype(str).to_numpy(dtype=object), categorize=False)
    return np.append(codes, np.uint64(0))[column.codes]
