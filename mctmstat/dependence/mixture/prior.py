"""What keeps a mixture's components from collapsing or dying out: a few imaginary rows for each."""

from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.dependence.mixture.components import Components, diagonals_of, entries_for, entries_of

# Covariates could separate the components perfectly. Against that, a log weight that moves by this much
# over their standard deviation costs as much as one imaginary row's half.
LOGIT_SPREAD = 5


def shaping_rows(size: int) -> int:
    """The imaginary rows that shape a component's covariance. Its weight gets one, since rare ones matter."""
    return size + 4


@dataclass(frozen=True, eq=False)
class Prior:
    """A penalty for each unit of the data's weight. `...` is a batch, which the Hessian does not take."""

    share: float  # the weight of one observation, over the data's
    moments: (
        Array  # the imaginary rows' sums of x x', over the data's weight: (components, size + 1, size + 1)
    )

    def _ridge(self, components: Components) -> Array:
        """The terms' covariance, scaled to a penalty: (terms, terms). The terms are white."""
        average = components.average
        return (np.eye(len(average)) - np.outer(average, average)) * self.share / LOGIT_SPREAD**2

    def loss(self, components: Components) -> Array:
        """(...)."""
        whitening = components.matrices[..., 1:, :]
        squares = ((whitening @ self.moments) * whitening).sum(axis=(-2, -1))
        log_determinants = np.log(diagonals_of(components.matrices)).sum(axis=-1)
        logs = shaping_rows(components.size) * log_determinants + np.log(components.weights)
        centred = _centred_logits(components)
        slopes = ((centred @ self._ridge(components)) * centred).sum(axis=-1)
        return np.asarray((squares / 2 - self.share * logs + slopes / 2).sum(axis=-1))

    def gradient(self, components: Components) -> Array:
        """(..., components, terms + entries)."""
        by_weight = self.share * (len(self.moments) * components.weights - 1)
        by_logit = by_weight[..., None] * components.average
        by_logit += _centred_logits(components) @ self._ridge(components)
        counts = np.full(len(self.moments), shaping_rows(components.size) * self.share)
        return np.concatenate([by_logit, entry_gradients(components.matrices, self.moments, counts)], axis=-1)

    def add_hessian(self, blocks: Array, components: Components, weight: float) -> None:
        """Add it in place, for data of this weight, to `blocks` (components, numbers, components, numbers)."""
        count, n_terms = components.logits.shape
        average = components.average
        weights = components.weights
        of_weights = count * self.share * (np.diag(weights) - np.outer(weights, weights))
        of_logits = np.kron(of_weights, np.outer(average, average))
        of_logits += np.kron(np.eye(count) - 1 / count, self._ridge(components))
        blocks[:, :n_terms, :, :n_terms] += weight * of_logits.reshape(count, n_terms, count, n_terms)
        for c, (matrix, moments) in enumerate(zip(components.matrices, self.moments, strict=True)):
            blocks[c, n_terms:, c, n_terms:] += weight * entry_hessian(
                matrix, moments, shaping_rows(components.size) * self.share
            )


def _centred_logits(components: Components) -> Array:
    return components.logits - components.logits.mean(axis=-2, keepdims=True)


def entry_gradients(matrices: Array, moments: Array, counts: Array) -> Array:
    """Of the loss of rows with these sums of x x' and total weights (..., components), in the entries."""
    gradients = entries_of(matrices @ moments)
    gradients[..., entries_for(matrices.shape[-1] - 1).is_diagonal] -= counts[..., None] / diagonals_of(
        matrices
    )
    return gradients


def entry_hessian(matrix: Array, moments: Array, count: float) -> Array:
    """Likewise the second derivatives for one component, (entries, entries)."""
    rows, columns, is_diagonal = entries_for(len(matrix) - 1)
    hessian = (rows[:, None] == rows) * moments[np.ix_(columns, columns)]
    hessian[is_diagonal, is_diagonal] += count / diagonals_of(matrix) ** 2
    return hessian
