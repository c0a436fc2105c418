"""From any mixture to the one whose scores have mean 0 and variance 1, and the chain rule back.

A margin could undo any shift or stretch of its score, so these are held. A shift coefficient is then in
standard deviations of the score, as under the Gaussian family.

Derivatives are in the components' numbers, flattened to one axis. The "scalings" are the raw mixture's
means and then its standard deviations. `...` is a batch, which the Hessian does not take.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.copulas.mixture.components import Components, diagonals_of, entries_for


@dataclass(frozen=True, eq=False)
class Standardization:
    """A raw mixture, its standardized version, and the derivatives of that map."""

    raw: Components

    @cached_property
    def _powers(self) -> Array:
        """Each component's means and then its mean squares, (..., components, 2 * size)."""
        return np.concatenate([self.raw.means, diagonals_of(self.raw.moments)], axis=-1)

    @cached_property
    def _overall_powers(self) -> Array:
        return (self.raw.weights[..., None] * self._powers).sum(axis=-2)

    @cached_property
    def _scalings(self) -> tuple[Array, Array]:
        """The means and the standard deviations, each (..., size)."""
        means, squares = np.split(self._overall_powers, 2, axis=-1)
        return means, np.sqrt(squares - means**2)

    @cached_property
    def standard(self) -> Components:
        return self.raw.rescaled(*self._scalings)

    def raw_gradients(self, gradients: Array) -> Array:
        """Gradients in the raw numbers from those in the standard ones. Both are (..., many, numbers)."""
        *leading, _ = gradients.shape
        by_component = gradients.reshape(*leading[:-1], -1, self._direct.shape[-1])
        direct = (by_component @ self._direct).reshape(gradients.shape)
        return direct + (gradients @ self._by_scalings) @ self.scaling_slopes

    def raw_hessian(self, gradient: Array, hessian: Array) -> Array:
        """The Hessian (numbers, numbers) in the raw numbers, from the derivatives in the standard ones."""
        result = self.raw_gradients(np.ascontiguousarray(self.raw_gradients(hessian).T))
        size = self.raw.size
        means, deviations = self._scalings
        slopes = self.scaling_slopes

        # A standard entry is a product of raw entries and scalings.
        crossed = self._entries_with_scalings(gradient) @ slopes
        result += crossed
        result += crossed.T

        # The scalings are curved too. A deviation is the root of a mean square less a squared mean.
        by_mean, by_deviation = np.split(gradient @ self._by_scalings, [size])
        by_variance = by_deviation / (2 * deviations)
        result -= (slopes.T * np.tile(2 * by_variance, 2)) @ slopes
        self._add_curvature_of_powers(result, np.r_[by_mean - 2 * means * by_variance, by_variance])
        return result

    @cached_property
    def _direct(self) -> Array:
        """One component's standard numbers' derivatives in its raw ones, at fixed scalings."""
        means, deviations = self._scalings
        rows, columns, _ = entries_for(self.raw.size)
        n_terms = len(self.raw.average)
        width = n_terms + len(rows)
        direct = np.tile(np.eye(width), (*means.shape[:-1], 1, 1))
        slopes = n_terms + np.flatnonzero(columns > 0)  # the entries that multiply a score
        responses = columns[columns > 0] - 1
        intercepts = slopes - responses - 1  # of the same rows
        direct[..., slopes, slopes] = deviations[..., responses]
        direct[..., intercepts, slopes] = means[..., responses]
        return direct

    @cached_property
    def _by_scalings(self) -> Array:
        """The standard numbers' derivatives in the scalings, (..., numbers, 2 * size)."""
        rows, columns, _ = entries_for(self.raw.size)
        entry_rows = self.raw.matrices[..., rows, 1:]  # (..., components, entries, size)
        by_means = entry_rows * (columns == 0)[:, None]
        by_deviations = entry_rows * self._multiplies
        return self._flattened(np.concatenate([by_means, by_deviations], axis=-1))

    @cached_property
    def _multiplies(self) -> Array:
        """A mask (entries, size) of the score that each entry multiplies."""
        return entries_for(self.raw.size).columns[:, None] == np.arange(1, self.raw.size + 1)

    def _flattened(self, of_entries: Array, of_logits: Array | None = None) -> Array:
        """Join derivatives (..., components, entries or terms, many) into (..., numbers, many)."""
        *batch, count, _, many = of_entries.shape
        if of_logits is None:
            of_logits = np.zeros((*batch, count, len(self.raw.average), many))
        return np.concatenate([of_logits, of_entries], axis=-2).reshape(*batch, -1, many)

    @cached_property
    def _power_slopes(self) -> Array:
        """The derivatives of each component's powers in its entries, (..., components, entries, 2 * size)."""
        rows, columns, _ = entries_for(self.raw.size)
        moved = self.raw.inverses.swapaxes(-1, -2)[..., rows, 1:]
        moments = self.raw.moments[..., columns, :]
        return np.concatenate([-moved * moments[..., :1], -2 * moved * moments[..., 1:]], axis=-1)

    @cached_property
    def scaling_slopes(self) -> Array:
        """The scalings' derivatives in the raw numbers, (..., 2 * size, numbers)."""
        weights = self.raw.weights[..., None, None]
        excess = self._powers - self._overall_powers[..., None, :]
        by_logit = weights * self.raw.average[:, None] * excess[..., None, :]
        slopes = self._flattened(weights * self._power_slopes, by_logit).swapaxes(-1, -2)
        of_means, of_squares = np.split(slopes, 2, axis=-2)
        means, deviations = self._scalings
        of_deviations = (of_squares / 2 - means[..., None] * of_means) / deviations[..., None]
        return np.concatenate([of_means, of_deviations], axis=-2)

    def _entries_with_scalings(self, gradient: Array) -> Array:
        """The second derivatives of `gradient @ standard numbers` in both, (numbers, 2 * size)."""
        _, columns, _ = entries_for(self.raw.size)
        by_entry = gradient.reshape(len(self.raw.weights), -1)[:, len(self.raw.average) :]
        by_intercept = by_entry[:, np.arange(len(columns)) - columns]  # of each entry's row
        with_means = by_intercept[..., None] * self._multiplies
        with_deviations = by_entry[..., None] * self._multiplies
        return self._flattened(np.concatenate([with_means, with_deviations], axis=-1))

    def _add_curvature_of_powers(self, hessian: Array, factors: Array) -> None:
        """Add in place the second derivatives of the overall powers, times these factors (2 * size,)."""
        raw = self.raw
        count = len(raw.weights)
        n_terms = len(raw.average)
        blocks = hessian.reshape(count, -1, count, len(hessian) // count)  # a view
        logits = slice(n_terms)
        entries = slice(n_terms, None)

        weight_slopes = np.diag(raw.weights) - np.outer(raw.weights, raw.weights)
        excess = raw.weights * ((self._powers - self._overall_powers) @ factors)
        in_logits = np.diag(excess) - np.outer(excess, raw.weights) - np.outer(raw.weights, excess)
        blocks[:, logits, :, logits] += np.einsum("cd,s,t->csdt", in_logits, raw.average, raw.average)
        mixed = np.einsum("cd,t,de->ctde", weight_slopes, raw.average, self._power_slopes @ factors)
        blocks[:, logits, :, entries] += mixed
        blocks[:, entries, :, logits] += mixed.transpose(2, 3, 0, 1)

        # For one component the sum is trace(form @ moments).
        rows, columns, _ = entries_for(raw.size)
        form = np.diag(np.r_[0, factors[raw.size :]])
        form[0, 1:] = form[1:, 0] = factors[: raw.size] / 2
        for c, (inverse, moments) in enumerate(zip(raw.inverses, raw.moments, strict=True)):
            sandwich = inverse.T @ form @ inverse
            both_outside = sandwich[np.ix_(rows, rows)] * moments[np.ix_(columns, columns)]
            in_turn = inverse[np.ix_(columns, rows)].T * (inverse.T @ form @ moments)[np.ix_(rows, columns)].T
            blocks[c, entries, c, entries] += 2 * raw.weights[c] * (both_outside + in_turn + in_turn.T)
