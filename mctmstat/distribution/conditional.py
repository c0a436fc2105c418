"""The fitted law of some responses on some rows, given the rows' covariates and other responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.common.errors import warn
from mctmstat.dependence.family import Known, Law
from mctmstat.margins.continuous import ContinuousMargin
from mctmstat.model.model import Model
from mctmstat.rows.rows import CHUNK_ROWS, Rows

# A mean is integrated in panels, with edges at the quantiles of these scores and at these positions.
MEAN_SCORES = np.linspace(-12, 12, 33)
MEAN_POSITIONS = np.linspace(0, 1, 25)
PANEL_NODES = 6
HEAVY_TAIL = 1e-6  # if an outermost panel has more than this share of the integral, there is no mean
# A warp's inverse saturates: at the largest float, or for shares at 0 and 1. Edges stay within these limits.
EDGE_LIMITS: dict[str | None, tuple[float, float]] = {"log": (1e-300, 1e300), "logit": (1e-300, 1 - 1e-16)}
WIDEST_EDGE_LIMITS = (-1e300, 1e300)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The targets' margins, and the family's law of their scores. Values and scores are `(targets, rows)`."""

    model: Model
    params: Array  # (size,)
    targets: tuple[int, ...]  # the places of the responses that it describes
    rows: Rows
    law: Law

    @classmethod
    def of(
        cls, model: Model, params: Array, targets: tuple[int, ...], given: tuple[int, ...], rows: Rows
    ) -> "Conditional":
        """The law of the targets, given the rows' values of the responses at the places `given`."""

        def scores(responses: tuple[int, ...], offset: int = 0) -> Array:
            values = rows.responses[list(responses)] + offset
            z, _ = _scores(model, params, responses, values, rows)
            return z

        discrete = tuple(j for j in given if model.margins[j].is_discrete)
        exact = tuple(j for j in given if j not in discrete)
        # A level says that the score lies between that of the level below and its own.
        known = Known(exact, scores(exact), discrete, low=scores(discrete, offset=-1), high=scores(discrete))
        law = model.family.law(params[model.family_slice], rows, targets, known)
        return cls(model, params, targets, rows, law)

    def __getitem__(self, rows: Array) -> "Conditional":
        return replace(self, rows=self.rows[rows], law=self.law[rows])

    def _observed(self) -> Array:
        """The rows' own values of the targets."""
        return self.rows.responses[list(self.targets)]

    def scores(self, responses: Array | None = None) -> tuple[Array, Array]:
        """The scores of these values, or of the rows' own, and the log Jacobian `(rows,)` of that map."""
        if responses is None:
            responses = self._observed()
        return _scores(self.model, self.params, self.targets, responses, self.rows)

    def log_density(self, responses: Array | None = None) -> Array:
        """The log density `(rows,)` of these values, or of the rows' own.

        An ordinal response contributes its level's probability.
        """
        if responses is None:
            responses = self._observed()
        exact = np.array([not self.model.margins[j].is_discrete for j in self.targets])
        z, log_jacobian = self.scores(responses)
        z_below = z
        if not exact.all():
            z_below, _ = self.scores(responses - 1)
        log_mass = self.law.log_mass(z_below, z, exact)
        # Where the scores have no mass, the Jacobian may be infinite or undefined.
        return log_mass + np.where(np.isinf(log_mass), 0, log_jacobian)

    def log_probability(self, above: bool) -> Array:
        """The log probability `(rows,)` that every target is at most the row's value, or every one above."""
        z, _ = self.scores()
        return self.law.log_probability(z, above=above)

    def normal_score(self) -> Array:
        """The single target's standard normal score `(rows,)`, given the others.

        An ordinal level has that of the middle of its probability.
        """
        observed = self._observed()
        ends = [self.scores(observed)[0]]
        if self.model.margins[self.targets[0]].is_discrete:
            ends.append(self.scores(observed - 1)[0])

        def log_mean_probability(above: bool) -> Array:
            at_ends = [self.law.log_probability(z, above) for z in ends]
            return np.logaddexp.reduce(at_ends) - np.log(len(ends))

        # The smaller tail is the accurate one.
        log_below = log_mean_probability(above=False)
        log_above = log_mean_probability(above=True)
        signs = np.where(log_below < log_above, 1, -1)
        return signs * special.ndtri_exp(np.minimum(log_below, log_above))

    def quantiles(self, scores: Array) -> Array:
        """The single target's quantiles `(rows, scores)`, at the probabilities of standard normal scores."""

        def quantile_scores(law: Law, places: Array) -> Array:
            noise = scores[places % len(scores)]
            return law.colour(noise[None])

        return self._repeated(len(scores), quantile_scores)[0]

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Random values of the targets, `(targets, rows, count)`."""
        return self._repeated(count, lambda law, places: law.draw(len(places), rng))

    def _repeated(self, repeats: int, scores_of: Callable[[Law, Array], Array]) -> Array:
        """Values `(targets, rows, repeats)` from scores, with each row repeated so many times.

        `scores_of` takes the law on some of the repeated rows, and their places among all of those.
        """
        values = np.empty((len(self.targets), len(self.rows) * repeats))
        for span in spans(values.shape[1], 4 * CHUNK_ROWS):
            places = np.arange(span.start, span.stop)
            part = self[places // repeats]
            scores = scores_of(part.law, places)
            for place, j in enumerate(self.targets):
                margin_params = self.params[self.model.slices[j]]
                values[place, span] = self.model.margins[j].response(margin_params, scores[place], part.rows)
        return values.reshape(len(self.targets), len(self.rows), repeats)

    def level_probabilities(self) -> Array:
        """The probabilities `(levels, rows)` of the single, ordinal target."""
        n_thresholds = self.model.margins[self.targets[0]].basis.order + 1
        log_probabilities = []
        for level in range(n_thresholds + 1):
            values = np.full((1, len(self.rows)), float(level))
            log_probabilities.append(self.log_density(values))
        return np.exp(log_probabilities)

    def mean(self) -> Array:
        """The single target's mean `(rows,)`. It is NaN, with a warning, where a tail is too heavy."""
        margin = self.model.margins[self.targets[0]]
        assert isinstance(margin, ContinuousMargin)
        quantiles = self.quantiles(MEAN_SCORES)
        median = quantiles[:, len(MEAN_SCORES) // 2]
        panels = self._panel_integrals(margin, _panel_edges(margin, quantiles), median)

        outermost = np.abs(panels[:, [0, -1]]).max(axis=1)
        is_heavy = outermost > HEAVY_TAIL * np.abs(panels).sum(axis=1)
        diverges = is_heavy | np.isinf(quantiles).any(axis=1)
        if diverges.any():
            warn(f"A fitted tail of {margin.name!r} is too heavy to have a mean. Use quantile(0.5).")
        return np.where(diverges, np.nan, median + panels.sum(axis=1))

    def _panel_integrals(self, margin: ContinuousMargin, edges: Array, centre: Array) -> Array:
        """The integrals `(rows, panels)` of `y - centre` times the density, by Gauss-Legendre's rule.

        `edges` are positions, `(rows, panels + 1)`, and `centre` is `(rows,)`.
        """
        n_rows = len(self.rows)
        nodes, node_weights = np.polynomial.legendre.leggauss(PANEL_NODES)
        half_widths = np.diff(edges)[..., None] / 2
        t = (edges[:, :-1, None] + half_widths * (1 + nodes)).ravel()  # by row, panel and node
        y = margin.response_at(t)
        repeated = self[np.repeat(np.arange(n_rows), len(t) // n_rows)]
        density_in_t = np.exp(repeated.log_density(y[None]) - margin.log_position_slope(t))
        masses = density_in_t.reshape(n_rows, -1, PANEL_NODES) * half_widths * node_weights
        from_centre = y.reshape(masses.shape) - centre[:, None, None]
        return (masses * from_centre).sum(axis=2)


def _panel_edges(margin: ContinuousMargin, quantiles: Array) -> Array:
    """Sorted positions `(rows, edges)` that follow the law's quantiles `(rows, scores)` and the basis."""
    least, most = EDGE_LIMITS.get(margin.warp.kind, WIDEST_EDGE_LIMITS)
    law_edges = margin.position(quantiles.clip(least, most))
    basis_edges = MEAN_POSITIONS.clip(law_edges[:, :1], law_edges[:, -1:])
    return np.sort(np.hstack([law_edges, basis_edges]))


def _scores(
    model: Model, params: Array, which: tuple[int, ...], responses: Array, rows: Rows
) -> tuple[Array, Array]:
    """The scores of some responses' values, (those responses, rows), and the log Jacobian, (rows,)."""
    z = np.empty_like(responses)
    log_jacobian = np.zeros(len(rows))
    for place, j in enumerate(which):
        z[place], log_slope = model.margins[j].normal_score(params[model.slices[j]], responses[place], rows)
        log_jacobian += log_slope
    return z, log_jacobian
