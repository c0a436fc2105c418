"""Data as the model sees it."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mctmstat.arrays import Array, spans


@dataclass(frozen=True, eq=False)
class Rows:
    """Encoded rows. Every array has the rows on its last axis, so that one variable is contiguous."""

    responses: Array
    covariates: tuple[Array, ...]  # one matrix for each distinct right-hand side
    weights: Array
    clusters: Array | None = None  # codes from zero
    levels: tuple[Array, ...] = ()  # codes of each factor, so that a coreset can keep rare levels

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: slice | Array) -> "Rows":
        def cut(array: Array) -> Array:
            return array[..., which] if isinstance(which, slice) else array.take(which, axis=-1)

        return Rows(
            cut(self.responses),
            tuple(map(cut, self.covariates)),
            cut(self.weights),
            None if self.clusters is None else cut(self.clusters),
            tuple(map(cut, self.levels)),
        )

    def chunks(self, size: int) -> Iterator["Rows"]:
        return (self[span] for span in spans(len(self), size))

    def reweighted(self, weights: Array) -> "Rows":
        return replace(self, weights=weights)


def fingerprint(*arrays: Array) -> str:
    """A digest of the values in single precision, so that rounding in their last digits rarely matters."""
    digest = hashlib.sha256()
    for array in arrays:
        mantissa, exponent = np.frexp(array + 0.0)
        digest.update(np.ascontiguousarray(mantissa, dtype="<f4").data)
        digest.update(np.ascontiguousarray(exponent, dtype="<i2").data)
    return digest.hexdigest()
