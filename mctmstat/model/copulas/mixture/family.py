"""The mixture family: the scores follow a mixture of Gaussians."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.matrices import correlation_matrix, lower_entries
from mctmstat.core.normal.mixture_law import MixtureLaw
from mctmstat.core.normal.rectangles import bivariate
from mctmstat.core.normal.truncated import TruncatedLaw
from mctmstat.core.parameters import COMPONENT, INTERCEPT, Parameter
from mctmstat.core.penalties import PenalizedCurve
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Corners, Family, FamilyOptions, Known, Law
from mctmstat.model.copulas.mass import Boxes, Mass, Penalty
from mctmstat.model.copulas.mixture.components import Components, entries_for, matrices_of, with_ones
from mctmstat.model.copulas.mixture.correlations import Moments, pair_correlations, pair_slopes
from mctmstat.model.copulas.mixture.mass import MixtureMass
from mctmstat.model.copulas.mixture.parts import BoxParts, ExactParts, Parts
from mctmstat.model.copulas.mixture.prior import MixturePenalty, Prior
from mctmstat.model.copulas.mixture.standardization import Standardization

TYPICAL_ROWS = 64  # under covariates, probabilities are averaged over so many rows


@dataclass(frozen=True, eq=False)
class Mixture(Family):
    """A mixture of Gaussians, standardized so that each score has mean 0 and variance 1.

    Its parameters are the numbers of the raw mixture, before that standardization. A shift or stretch of the
    raw scores so has no effect, and the first component is held as the anchor: it has a log weight and a mean
    of zero, and a unit diagonal. If it is the only one, its matrix is Lambda.
    """

    count: int = 1  # of the components
    is_anchored: bool = True  # a search does better without the anchor
    prior: Prior | None = field(default=None, compare=False)  # a single component needs none

    name = "mixture"
    title = "Gaussian mixture"
    has_local_optima = True
    has_lambda = False
    has_components = True
    reshapes_margins = True
    tail_remedy = "Try more components."
    margin_remedy = "Try more components."
    hidden_words = "The components' own parameters mean little one by one, and are only in params."
    average_words = "At the average covariates."

    @classmethod
    def for_design(cls, size: int, covariates: Covariates | None, options: FamilyOptions) -> Family:
        if any(link != "probit" for link in options.links):
            raise MctmError(
                'copula="mixture" goes with no link but probit, since the components shape the margins too. '
                'Leave link out, or use copula="t".'
            )
        if options.independent:
            raise MctmError(
                'dependence="0" does not go with a mixture. For independence use copula="gaussian".'
            )
        if covariates and options.components == 1:
            raise MctmError(
                "The covariates of dependence move a mixture's weights, so it needs two components or more. "
                'For a correlation that moves, use copula="gaussian".'
            )
        return cls(size, covariates, options.components or 1)

    @classmethod
    def least_size(cls, size: int, n_terms: int, components: int | None) -> int:
        if components is None:
            return super().least_size(size, n_terms, components)
        return components * (size * (size + 3) // 2 + n_terms)

    def describe(self, formula: str, is_chosen: bool) -> str:
        text = f"{self.title} of {self.count} component{'s' if self.count > 1 else ''}"
        if is_chosen:
            text += " (chosen from the data)"
        return f"{text}, weights ~ {formula}" if self.covariates else text

    # Its parameters

    @cached_property
    def _average(self) -> Array:
        if self.covariates is None:
            return np.ones(1)
        return self.covariates.whitening @ (self.covariates.mean - self.covariates.centre)

    def terms(self, rows: Rows) -> Array:
        """The covariates of the log weights, (terms, rows), or (1, 1) if there are none."""
        return self.covariates(rows) if self.covariates else np.ones((1, 1))

    @cached_property
    def _anchor(self) -> Array:
        """The first component's held numbers, and NaN for all the free ones: (components, numbers)."""
        _, columns, is_diagonal = entries_for(self.size)
        numbers = np.full((self.count, len(self._average) + len(columns)), np.nan)
        if self.is_anchored:
            entries = np.select([is_diagonal, columns == 0], [1, 0], np.nan)
            numbers[0] = np.r_[np.zeros(len(self._average)), entries]
        return numbers

    @cached_property
    def _free(self) -> Array:
        return np.flatnonzero(np.isnan(self._anchor))

    @property
    def n_parameters(self) -> int:
        return len(self._free)

    @property
    def least_terms(self) -> int:
        return self.count

    def parameters(self, responses: list[str]) -> list[Parameter]:
        rows, columns, _ = entries_for(self.size)
        names = [INTERCEPT, *responses]
        labels = [f"weight,{term}" for term in (self.covariates.names if self.covariates else [INTERCEPT])]
        labels += [f"{names[row]},{names[column]}" for row, column in zip(rows, columns, strict=True)]
        everything = [f"{c},{label}" for c in range(self.count) for label in labels]
        return [Parameter(COMPONENT, (), everything[place]) for place in self._free]

    def curves(self, responses: list[str]) -> list[PenalizedCurve]:
        """The penalized curves. Each is penalized about the components' mean, so that no anchor matters."""
        if self.covariates is None or self.count == 1:
            return []
        free = np.arange(int(self.is_anchored), self.count)
        starts = np.searchsorted(self._free, free * self._anchor.shape[1])
        coupling = np.eye(len(free)) - 1 / self.count
        curves = self.covariates.curves
        return [PenalizedCurve(COMPONENT, (), self.covariates, curve, starts, coupling) for curve in curves]

    def check_fixed(self, parameter: Parameter, value: float) -> None:
        if parameter.kind == COMPONENT:
            raise MctmError(f"{parameter.name} cannot be fixed: a mixture's components have no identity.")

    @property
    def linear_report(self) -> Any:
        one = np.eye(self._anchor.shape[1])
        if self.covariates:
            n_terms = len(self.covariates)
            one[:n_terms, :n_terms] = self.covariates.whitening.T
            one[0, :n_terms] -= self.covariates.white_centre  # only terms with an intercept are centred
        everything = sparse.csr_array(sparse.kron(sparse.eye_array(self.count), one))
        return everything[self._free][:, self._free]

    def start(self, residuals: Array, shares: Array) -> tuple[Array, Array]:
        """The start of a single component. Several components get theirs from a search."""
        assert self.count == 1
        x = with_ones(residuals)
        moments = (x * shares) @ x.T + 1e-4 * np.eye(len(x))
        matrix = np.linalg.inv(np.linalg.cholesky(moments / moments[0, 0]))
        single = Components(np.zeros((1, len(self._average))), matrix[None], self._average)
        return self.params_of(single), np.ones(self.size)

    def params_of(self, components: Components) -> Array:
        """The parameters under which the standard mixture is that of these components."""
        if not self.is_anchored:
            return components.numbers.ravel()
        numbers = components.rescaled(components.means[0], np.diag(components.factors[0])).numbers
        numbers[:, : len(self._average)] -= components.logits[0]
        return numbers.ravel()[self._free]

    def _standardization(self, params: Array) -> Standardization:
        """The raw mixture of these parameters, with its standardized version."""
        return _standardization(self, params.tobytes(), params.shape[:-1])

    def components(self, params: Array) -> Components:
        """The standard components, under which the scores have mean 0 and variance 1."""
        return self._standardization(params).standard

    # A row's log mass

    def exact_mass(self, params: Array, z: Array, rows: Rows) -> Mass:
        chain = self._standardization(params)
        return self._mass(chain, ExactParts(chain.standard.matrices, with_ones(z)), rows)

    def box_mass(self, params: Array, boxes: Boxes, rows: Rows) -> Mass:
        chain = self._standardization(params)
        return self._mass(chain, BoxParts(chain.standard.matrices, boxes), rows)

    def _mass(self, chain: Standardization, parts: Parts, rows: Rows) -> MixtureMass:
        return MixtureMass(chain, parts, self.terms(rows), self._free)

    def penalty(self, of_margins: Array, params: Array) -> Penalty | None:
        if self.prior is None:
            return None
        return MixturePenalty(self.prior, of_margins, self._standardization(params), self._free)

    # Laws and margins

    def moves_margins(self, responses: tuple[int, ...]) -> bool:
        return True

    def _joint_law(self, params: Array, rows: Rows) -> MixtureLaw:
        components = self.components(params)
        return MixtureLaw(
            components.log_weights(self.terms(rows)), components.means[..., None], components.factors
        )

    def law(self, params: Array, rows: Rows, targets: tuple[int, ...], known: Known) -> Law:
        law = self._joint_law(params, rows).given(known.boxed + targets, known.exact, known.values)
        return TruncatedLaw(law, known.low, known.high) if known.boxed else law

    def standard_scores(self, params: Array, z: Array, rows: Rows) -> Array:
        return self._joint_law(params, rows).marginal_scores(z)

    def drawn_scores(self, params: Array, boxes: Boxes, rows: Rows, rng: np.random.Generator) -> Array:
        """Scores (responses, rows), with those that are not exact drawn given all that is known."""
        joint = self._joint_law(params, rows)
        low = boxes.low[:, 0]
        high = boxes.high[:, 0]
        scores = low.copy()
        for members, exact, boxed, unknown in boxes.incomplete():
            law = joint[members].given(tuple(unknown), tuple(exact), low[np.ix_(exact, members)])
            within = TruncatedLaw(law, low[np.ix_(boxed, members)], high[np.ix_(boxed, members)])
            scores[np.ix_(unknown, members)] = within.draw_all(rng, insist=False)
        return scores

    def completed_scores(self, params: Array, boxes: Boxes, rows: Rows, rng: np.random.Generator) -> Array:
        return self.standard_scores(params, self.drawn_scores(params, boxes, rows, rng), rows)

    def innovations(self, params: Array, standard: Array, rows: Rows) -> Array:
        joint = self._joint_law(params, rows)
        z = np.vstack([joint.marginal(j).from_noise(standard[[j]]) for j in range(self.size)])
        laws = [joint.given((j,), tuple(range(j)), z[:j]) for j in range(self.size)]
        return np.vstack([law.marginal_scores(z[[j]]) for j, law in enumerate(laws)])

    # Correlations

    def correlation(self, params: Array, rows: Rows, kind: str) -> Array:
        if params.ndim == 2:
            return np.stack([self.correlation(replicate, rows, kind) for replicate in params], axis=2)
        components = self.components(params)
        terms, places = np.unique(self.terms(rows), axis=1, return_inverse=True)
        pairs = self._pair_correlations(components, components.log_weights(terms), kind)
        return correlation_matrix(pairs[:, places] if self.covariates else pairs[:, 0], self.size)

    def _pair_correlations(self, components: Components, log_weights: Array, kind: str) -> Array:
        """The correlations (pairs, rows) at log weights (components, rows)."""
        by_row = [pair_correlations(Moments.of(components, of_row), kind) for of_row in log_weights.T]
        return np.reshape(by_row, (len(by_row), self.n_pairs)).T

    def correlation_slopes(self, params: Array, row: Rows, kind: str) -> Array:
        raw = self._standardization(params).raw  # shifts and stretches change no correlation
        terms = self.terms(row)
        by_log_weight, by_entry = pair_slopes(raw, raw.log_weights(terms)[:, 0], kind)
        slopes = np.concatenate([by_log_weight[..., None] * terms[:, 0], by_entry], axis=-1)
        return slopes.reshape(self.n_pairs, self._anchor.size)[:, self._free]

    def typical_inputs(self, params: Array, sample: Rows) -> Array:
        """The components' log weights, on rows at even steps through the sample's weight."""
        log_weights = self.components(params).log_weights(self.terms(sample))
        if not self.covariates:
            return log_weights
        order = np.argsort(np.arange(self.count) @ np.exp(log_weights), kind="stable")  # alike rows together
        steps = (np.arange(TYPICAL_ROWS) + 0.5) / TYPICAL_ROWS * sample.weight
        return log_weights[:, order[np.searchsorted(np.cumsum(sample.weights[order]), steps)]]

    def mean_correlations(self, params: Array, typical: Array, kind: str) -> Array:
        return self._pair_correlations(self.components(params), typical, kind).mean(axis=1)

    def corner_probabilities(self, params: Array, typical: Array, corners: Corners, slack: float) -> Array:
        components = self.components(params)
        joint = MixtureLaw(typical, components.means[..., None], components.factors)
        later, earlier = lower_entries(self.size)
        first = _tail_bounds(joint, earlier[corners.pair], corners.first_high, corners.first_share)
        second = _tail_bounds(joint, later[corners.pair], corners.second_high, corners.second_share)

        correlations = corners.correlations(Moments.of(components, typical[:, 0]).correlations.T, slack)
        within = bivariate(first, second, correlations.T[..., None])
        return (np.exp(typical)[:, None] * within).sum(axis=0).mean(axis=1)

    def obstacle_to_test(self, other: Family) -> str | None:
        if self.contains(other, True):
            return None
        return "the ratio is not chi-squared across the sizes of a mixture; compare AIC or BIC"

    def contains(self, other: Family, same_order: bool) -> bool:
        return isinstance(other, Mixture) and other.count == self.count


@lru_cache(maxsize=1)  # every chunk's mass and penalty ask for the same one
def _standardization(family: Mixture, params: bytes, batch: tuple[int, ...]) -> Standardization:
    numbers = np.tile(family._anchor.ravel(), (*batch, 1))
    numbers[..., family._free] = np.frombuffer(params).reshape(*batch, family.n_parameters)
    logits, entries = np.split(numbers.reshape(*batch, family.count, -1), [len(family._average)], axis=-1)
    return Standardization(Components(logits, matrices_of(entries, family.size), family._average))


def _tail_bounds(joint: MixtureLaw, responses: Array, is_high: Array, shares: Array) -> Array:
    """Where single tails with these shares end, in each component's deviations: (components, tails, rows).

    A high tail is mirrored to a low one.
    """
    count, n_rows = joint.log_weights.shape
    signs = np.where(is_high, -1, 1)[:, None]
    bounds = np.empty((count, len(responses), n_rows))
    for j in np.unique(responses):
        tails = responses == j
        margin = joint.marginal(j)
        noise = np.repeat(signs[tails] * special.ndtri(shares[tails, None]), n_rows, axis=1)
        z = margin[np.arange(noise.size) % n_rows].from_noise(noise.reshape(1, -1)).reshape(noise.shape)
        bounds[:, tails] = (z - margin.means) / margin.factors
    return signs * bounds
