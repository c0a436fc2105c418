"""Working coordinates for a block of covariates, in which its columns are white and its penalty diagonal."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.design.collinearity import check_independent, moments
from mctmstat.formulas.terms import Terms
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.curves import Curve
from mctmstat.rows.rows import Rows, Sums

UNSEEN_VARIANCE = 1e-6  # given to every wiggle, so that one which the rows cannot see has a scale


def whitened(place: int, block: Terms, rows: Rows) -> Covariates:
    """The block's covariates, centred and whitened on these rows. An intercept stays as it is."""
    columns = rows.covariates[place][: block.n_unpenalized]
    intercepts = int(block.keeps_intercept)
    centre, gram = moments(columns[intercepts:], rows.weights, centred=block.spans_intercept)
    check_independent(gram, block.names[intercepts : block.n_unpenalized], "covariate")
    unpenalized = Covariates(
        block=place,
        names=block.names,
        labels=block.labels,
        centre=np.r_[np.zeros(intercepts), centre],
        whitening=linalg.block_diag(np.eye(intercepts), _inverse_root(gram)),
        mean=columns @ rows.weights / rows.weight,
    )
    return _with_wiggles(unpenalized, block, rows) if block.curves else unpenalized


def _inverse_root(gram: Array) -> Array:
    if not len(gram):
        return gram
    return linalg.solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True)


def _with_wiggles(unpenalized: Covariates, block: Terms, rows: Rows) -> Covariates:
    """Make each curve's wiggles white, and orthogonal to the unpenalized columns, if not to other curves."""
    free = slice(block.n_unpenalized)
    size = len(block.names)
    whitening = linalg.block_diag(unpenalized.whitening, np.zeros((size - free.stop,) * 2))
    centre = np.r_[unpenalized.centre, np.zeros(size - free.stop)]
    mean = np.r_[unpenalized.mean, np.zeros(size - free.stop)]
    roughness = np.zeros(size)
    curves = []
    for curve in block.curves:
        own = curve.penalized
        sums, with_free, gram = (
            total / rows.weight for total in rows.total(partial(_sums, unpenalized, curve))
        )
        mean[own] = sums
        centre[own] = sums * block.spans_intercept
        with_free[:, : int(block.keeps_intercept)] = 0  # centring takes that part out
        residual = (
            gram[-len(own) :, -len(own) :] - np.outer(centre[own], centre[own]) - with_free @ with_free.T
        )

        # In units of the mean square of `by`, one weight of the penalty suits every curve to start with.
        by_square = gram[0, 0]
        white = _inverse_root(residual + UNSEEN_VARIANCE * by_square * np.eye(len(own)))
        rotation, roots, _ = np.linalg.svd(white * np.sqrt(by_square * curve.wiggles.roughness))
        whitening[np.ix_(own, own)] = rotation.T @ white
        whitening[own, free] = -rotation.T @ white @ with_free @ unpenalized.whitening
        roughness[own] = roots**2

        own_mean = gram[0, 1:] / by_square
        covariance = gram[1:, 1:] / by_square - np.outer(own_mean, own_mean)
        curves.append(replace(curve, mean=own_mean, covariance=covariance))
    return replace(
        unpenalized, centre=centre, whitening=whitening, mean=mean, curves=tuple(curves), roughness=roughness
    )


def _sums(unpenalized: Covariates, curve: Curve, rows: Rows) -> Sums:
    """Of the wiggles; of those times the white unpenalized columns; and of products of `by` and the curve."""
    inputs = rows.covariates[unpenalized.block]
    white = unpenalized.whitening @ (inputs[: len(unpenalized.centre)] - unpenalized.centre[:, None])
    wiggles = curve(inputs)
    line = [] if curve.line_column is None else [inputs[curve.line_column]]
    gram = weighted_gram(np.vstack([curve.multipliers(inputs), *line, wiggles]), rows.weights)
    return wiggles @ rows.weights, wiggles @ (white * rows.weights).T, gram
