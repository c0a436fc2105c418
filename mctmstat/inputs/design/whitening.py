"""Working coordinates for a block of covariates, in which its columns are white and its penalty diagonal."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.covariates import Covariates
from mctmstat.core.curves import Curve
from mctmstat.core.rows import Rows, Sums
from mctmstat.inputs.design.collinearity import check_independent, moments
from mctmstat.inputs.formulas.terms import Terms

UNSEEN_VARIANCE = 1e-6  # given to every spline, so that one which the rows cannot see has a scale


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
    return _with_splines(unpenalized, block, rows) if block.curves else unpenalized


def _inverse_root(gram: Array) -> Array:
    if not len(gram):
        return gram
    return linalg.solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True)


def _with_splines(unpenalized: Covariates, block: Terms, rows: Rows) -> Covariates:
    """Make each curve's splines white, and orthogonal to the unpenalized columns, if not to other curves."""
    free = slice(block.n_unpenalized)
    size = len(block.names)
    whitening = linalg.block_diag(unpenalized.whitening, np.zeros((size - free.stop,) * 2))
    centre = np.r_[unpenalized.centre, np.zeros(size - free.stop)]
    mean = np.r_[unpenalized.mean, np.zeros(size - free.stop)]
    roughness = np.zeros(size)
    curves = []
    for curve in block.curves:
        places = curve.penalized
        sums, with_free, gram = (
            total / rows.weight for total in rows.total(partial(_sums, unpenalized, curve))
        )
        mean[places] = sums
        centre[places] = sums * block.spans_intercept
        with_free[:, : int(block.keeps_intercept)] = 0  # centring takes that part out
        residual = (
            gram[-len(places) :, -len(places) :]
            - np.outer(centre[places], centre[places])
            - with_free @ with_free.T
        )

        # In units of the mean square of `by`, one weight of the penalty suits every curve to start with.
        by_square = gram[0, 0]
        residual += UNSEEN_VARIANCE * by_square * np.eye(len(places))
        white, roughness[places] = _white_and_diagonal(residual, by_square * curve.splines.roughness, curve)
        whitening[np.ix_(places, places)] = white
        whitening[places, free] = -white @ with_free @ unpenalized.whitening

        curve_mean = gram[0, 1:] / by_square
        covariance = gram[1:, 1:] / by_square - np.outer(curve_mean, curve_mean)
        curves.append(replace(curve, mean=curve_mean, covariance=covariance))
    return replace(
        unpenalized, centre=centre, whitening=whitening, mean=mean, curves=tuple(curves), roughness=roughness
    )


def _white_and_diagonal(covariance: Array, roughness: Array, curve: Curve) -> tuple[Array, Array]:
    """A whitening (splines, splines) under which the curve's penalties stay diagonal, and their sum then."""
    if len(curve.splines.shares) > 1:  # no rotation would keep both so
        return np.diag(np.diag(covariance) ** -0.5), roughness / np.diag(covariance)
    white = _inverse_root(covariance)
    rotation, roots, _ = np.linalg.svd(white * np.sqrt(roughness))
    return rotation.T @ white, roots**2


def _sums(unpenalized: Covariates, curve: Curve, rows: Rows) -> Sums:
    """Of the splines; of those times the white unpenalized columns; and of products of `by` and the curve."""
    inputs = rows.covariates[unpenalized.block]
    white = unpenalized.whitening @ (inputs[: len(unpenalized.centre)] - unpenalized.centre[:, None])
    splines = curve(inputs)
    gram = weighted_gram(
        np.vstack([curve.multipliers(inputs), inputs[curve.own_lines], splines]), rows.weights
    )
    return splines @ rows.weights, splines @ (white * rows.weights).T, gram
