"""The E step of a mixture at known scores: the rows' log densities, and each component's sums of x x'.

Those sums are expected ones, given what is observed. The loss has the gradient of rows that have them, and
whose components are known (Fisher's identity). Exact scores are (responses, ..., rows). `...` is a batch, for
which `Boxes` have a case each. For `log_densities` it may also share its scores.
"""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, row_products
from mctmstat.core.rows import add_up
from mctmstat.model.copulas.flexible.intervals import IntervalRows
from mctmstat.model.copulas.mass import Boxes, Pattern
from mctmstat.model.copulas.mixture.components import (
    Components,
    memberships_of,
    moments_of,
    products_of,
    unscaled_memberships,
)


class Expectation(NamedTuple):
    """What some rows add up to."""

    loss: Array  # (...)
    moments: Array  # (..., components, size + 1, size + 1)


def expectation(components: Components, scores: Array | Boxes, weights: Array, is_rough: bool) -> Expectation:
    """Of rows with weights (..., rows). `is_rough` is as in `unscaled_memberships`."""
    if not isinstance(scores, Boxes):
        return _of_exact(components, scores, weights, is_rough)
    return Expectation(
        *add_up(_of_pattern(components, scores, own, weights, is_rough) for own in scores.patterns)
    )


def log_densities(components: Components, scores: Array | Boxes) -> Array:
    """Each row's, (..., rows)."""
    if not isinstance(scores, Boxes):
        return unscaled_memberships(components.log_joints(products_of(scores)))[2]
    found = np.empty((*components.weights.shape[:-1], scores.z.shape[-1]))
    for pattern in scores.patterns:
        if pattern.has_intervals:
            _, found[..., pattern.rows] = IntervalRows(components, scores, pattern, is_rough=False).posterior
        else:
            marginal = components.marginal(pattern.responses)
            found[..., pattern.rows] = log_densities(marginal, _observed(components, scores, pattern))
    return found


def _of_exact(components: Components, scores: Array, weights: Array, is_rough: bool) -> Expectation:
    """Most of a search's time is spent here, so it takes few passes over (..., components, rows)."""
    products = products_of(scores)
    shares, totals, log_density = unscaled_memberships(components.log_joints(products), is_rough)
    smaller = min(products, shares, key=np.size)
    smaller *= (weights / totals)[..., None, :]
    return Expectation(-np.vecdot(log_density, weights), moments_of(products, shares))


def _of_pattern(
    components: Components, boxes: Boxes, pattern: Pattern, weights: Array, is_rough: bool
) -> Expectation:
    weights = weights[..., pattern.rows]
    if pattern.has_intervals:
        rows = IntervalRows(components, boxes, pattern, is_rough)
        return Expectation(-np.vecdot(rows.posterior[1], weights), rows.moments(weights))
    marginal = components.marginal(pattern.responses)
    found = _of_exact(marginal, _observed(components, boxes, pattern), weights, is_rough)
    return Expectation(found.loss, _completed(components, marginal, pattern.responses, found.moments))


def _observed(components: Components, boxes: Boxes, pattern: Pattern) -> Array:
    """The exact scores of a pattern without intervals."""
    z = boxes.z if components.weights.ndim > 1 else boxes.z[:, 0]
    return z.take(pattern.rows, axis=-1)[pattern.responses]


def _completed(components: Components, marginal: Components, observed: Array, moments: Array) -> Array:
    """The sums of x x' from those of the `observed` responses, by each component's regression on them."""
    with_noise = components.moments[..., np.append(0, observed + 1)] @ marginal.matrices.mT
    of_noise = marginal.matrices @ moments @ marginal.matrices.mT
    counts = moments[..., :1, :1]
    excess = of_noise - counts * np.eye(len(observed) + 1)  # over what the component itself expects
    return counts * components.moments + with_noise @ excess @ with_noise.mT


def missing_information(components: Components, scores: Array, weights: Array) -> tuple[Array, Array]:
    """What not knowing their components takes from exact rows' Hessian (Louis, 1982); and their moments.

    It is the covariance over the components of each row's gradient in their numbers, (numbers, numbers).
    Not for a batch.
    """
    products = products_of(scores)
    memberships, _ = memberships_of(components.log_joints(products))
    count, width = len(memberships), len(products)

    # First in the coefficients of the products, in which every component has the same gradient.
    scaled = products * np.sqrt(weights)
    by_component = row_products(memberships, scaled)
    covariance = -(by_component @ by_component.T).reshape(count, width, count, width)
    within = (by_component @ scaled.T).reshape(count, width, width)
    covariance[range(count), :, range(count)] += within

    slopes = components.gradients_by_product
    covariance = slopes @ covariance.reshape(count, width, -1)
    covariance = slopes @ covariance.reshape(count * width, -1).T.reshape(count, width, -1)
    return covariance.reshape(count * width, -1), moments_of(products, memberships * weights)
