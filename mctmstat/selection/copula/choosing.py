"""The Gaussian copula, unless the rows contradict it; and then the t copula or the mixture that fits best.

All are judged at the scores of margins that are fitted alone, by their loss plus a price for each parameter.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, warn
from mctmstat.core.penalties import Smoothness
from mctmstat.core.progress import progress_bar
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.core.threads import blas_for
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.scores import ScoreLikelihood, Scores, scores_of
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.estimation.solvers.quasi_newton import refine
from mctmstat.estimation.solvers.stages import (
    LOOSE_GAIN,
    MANY_ROWS,
    family_constraints,
    has_few_gaps,
    margins_alone,
)
from mctmstat.inputs.design.checks import has_too_few_cells
from mctmstat.inputs.design.design import Design
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.copulas.flexible.mixture import FlexibleMixture
from mctmstat.model.copulas.flexible.student import FlexibleStudent
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mass import Boxes
from mctmstat.model.model import Model
from mctmstat.selection.copula.budget import Budget, row_costs
from mctmstat.selection.copula.mixtures import SPLITTING_ROWS, Candidate, ScoredSample
from mctmstat.selection.curves import smoothed
from mctmstat.selection.mixture.sample import Sample, effective_size
from mctmstat.selection.mixture.search import MISSES, SIZES, growing_sizes

PILOT_ROWS, CORESET_PILOT_ROWS = 100_000, 10_000
SAMPLE_COST, LEAST_SAMPLE = 100_000, 4000  # in exact rows, and in any rows
PRICE = 1.5  # of a parameter, in log-likelihood. AIC's is 1
DISCOUNT, LEAST_PRICE = 4.5, 0.75  # for each further component, and for a parameter; see `_finer_price`
HEAD_START = 2  # of the Gaussian copula, in log-likelihood
HOPEFUL = 0.35  # the share of its price that a size must gain at once, for the search to go on
SIZE_FOR_GAPS = 4  # the least with missing values, since a coarser mixture biases their tail
AMPLE_SIZE = 4
SLIGHT_SHARES = (0.01, 0.1)  # of the rows. As a point, such a mass weakens a correlation by up to about 2%
TRIED_DEGREES = (60, 20, 8, 4)  # of the t copula, at the Gaussian one's correlations
CELL_SCORES = np.linspace(-3, 3, 31)  # of the cuts for missing values

HOLDS = "the rows do not contradict it"
CONTRADICTED = "the rows contradict a Gaussian copula"
TOO_COSTLY = "others were not tried, since they cost too much with such responses"
TOO_FEW = "the rows cannot tell it from another"
TRUNCATED = "delayed entry allows no flexible one"
GROUPED = "random intercepts allow no flexible one"
FAILED = "the search for a flexible one failed"


class Found(NamedTuple):
    """A copula and its start, or None for the Gaussian one; and the reason."""

    family: Flexible | None
    params: Array
    reason: str


def with_copula(design: Design, rows: AnyRows, everything: AnyRows, progress: bool | None) -> Design:
    """The design with the copula that suits `everything`, to be fitted to `rows`, which may be a sample."""
    model = design.model
    is_asked = design.options.copula == Flexible.name
    if model.groups:
        return _with_reason(design, GROUPED)
    if model.truncated:
        if is_asked:
            raise MctmError(
                'copula="flexible" fits each margin alone, which delayed entry would bias. Use "t" or '
                '"mixture".'
            )
        return _with_reason(design, TRUNCATED)
    is_sampled = rows.thinned(1).draws is not None
    pilot = everything.thinned(CORESET_PILOT_ROWS if is_sampled else PILOT_ROWS)
    try:
        with (
            progress_bar(progress, "Choosing the copula"),
            blas_for(model.size),
            np.errstate(all="ignore"),
        ):  # a trial step may overflow; it is then shortened
            search = _Search(design, pilot, len(everything) / len(pilot), rows if is_sampled else None)
            search = search.affordable()
            family, params, reason = search.best()
            if family is None:
                return _with_reason(design, reason)
            flexible = _prepared(design, search, family, params, rows)
    except LinAlgError:
        flexible = None
    if flexible is None:
        if is_asked:
            warn(f"The fit has the Gaussian copula, since {FAILED}.")
        return _with_reason(design, FAILED)
    components = family.count if isinstance(family, FlexibleMixture) else None
    return replace(
        design, model=flexible, choices=replace(design.choices, components=components, reason=reason)
    )


def _with_reason(design: Design, reason: str) -> Design:
    return replace(design, choices=replace(design.choices, reason=reason))


def _prepared(
    design: Design, search: "_Search", family: Flexible, params: Array, rows: AnyRows
) -> Model | None:
    """The model to fit to the rows, with its start. None if it does not converge on few rows."""
    model = search.margins
    if model.curves and rows is not search.pilot:
        model = replace(model, smoothness=_smoothness(design, rows))
    start = np.r_[search.of_margins, params]
    model = replace(model, family=family, start=start, cuts=_cuts(design, rows))
    if len(rows) > MANY_ROWS:
        return model
    solution = estimate(likelihood(model, rows))
    return replace(model, start=solution.params) if solution.converged else None


def _smoothness(design: Design, rows: AnyRows) -> dict[str, Smoothness]:
    """That of each margin's curves, when it is fitted alone."""
    found: dict[str, Smoothness] = {}
    for own in margins_alone(design.model, rows):
        found |= smoothed(own.model, own.rows, design.choices.weight_type, progress=False).smoothness
    return found


def _cuts(design: Design, rows: AnyRows) -> dict[str, Array]:
    """For each response that some rows lack, values that cut it into cells."""
    if design.options.missing != "integrate" or not design.model.inexact:
        return {}
    (n_missing,) = rows.total(lambda chunk: ((~chunk.known).sum(axis=1),))
    cuts = {}
    for margin, count in zip(design.model.margins, n_missing, strict=True):
        if count:
            cuts[margin.name] = margin.cuts(design.profiles[margin.name].at(*special.ndtr(CELL_SCORES)))
    return cuts


@dataclass(frozen=True, eq=False)
class _Search:
    design: Design
    pilot: Rows
    boost: float  # all the rows, over the pilot's
    coreset: AnyRows | None  # the rows of the fit, if they are a sample

    @cached_property
    def margins(self) -> Model:
        """The Gaussian model, with the smoothness of each margin alone."""
        model = replace(self.design.model, family=Gaussian(self.design.model.family.size), start=None)
        return replace(model, smoothness=_smoothness(self.design, self.pilot)) if model.curves else model

    @cached_property
    def of_margins(self) -> Array:
        """Their parameters. One with many gaps would be biased alone, and starts from the joint fit."""
        model = self.margins
        starts_alone = has_few_gaps(self.pilot)
        params = (
            np.zeros(model.size) if starts_alone.all() else estimate(likelihood(model, self.pilot)).params
        )
        for j, own in enumerate(margins_alone(model, self.pilot)):
            if starts_alone[j]:
                params[model.slices[j]] = estimate(
                    own.binned() if isinstance(own, FastLikelihood) else own
                ).params
        return params[: model.margins_size]

    @cached_property
    def sample(self) -> Sample:
        cost = row_costs(self.margins, self.pilot).mean()
        most = max(round(SAMPLE_COST / cost, -3), LEAST_SAMPLE)
        return Sample.of(self.margins, self.pilot, self.design.choices.weight_type, int(most))

    @cached_property
    def _scored(self) -> ScoredSample:
        model = self.margins
        rows = self.sample.rows
        repeats = np.rint(rows.weights).astype(int)
        if rows.bounds is None and rows.weight <= SPLITTING_ROWS and np.allclose(rows.weights, repeats):
            places = np.repeat(np.arange(len(rows)), repeats)
        else:
            places = rows.representative_places(0, SPLITTING_ROWS)
        spread = self.sample._replace(rows=rows[places], steps=self.sample.steps[:, places])
        rounding = np.zeros(spread.steps.shape)
        if unrounded := spread.unrounded(model):
            above, below = (_first_ends(self._scores_of(copy)) for copy in unrounded)
            rounding = np.nan_to_num(((above - below) / 2) ** 2).clip(max=1)
        scores = self._scores_of(spread.rows)
        if isinstance(scores, Boxes):
            variances = 1 - np.einsum("jjn->jn", scores.alone[1])[: len(rounding)]
            rounding += np.where(model.at_slight_masses(spread.rows), variances.clip(0), 0)
            scores = scores.at_means()
        return ScoredSample(Scores.of(model, self.of_margins, rows), scores, rounding)

    def _scores_of(self, rows: Rows) -> Array | Boxes:
        return scores_of(self.margins, self.of_margins, Features.of(self.margins, rows))

    @cached_property
    def _budget(self) -> Budget:
        rows = self.sample.rows
        return self._budget_of_all if self.coreset is None else Budget.of(self.margins, rows, len(rows))

    @cached_property
    def _budget_of_all(self) -> Budget:
        return Budget.of(self.margins, self.sample.rows, self.sample.n_distinct * self.boost)

    def affordable(self) -> "_Search":
        """The search with small masses as points, if their intervals would cost the mixture its size."""
        search = self
        for share in SLIGHT_SHARES if self.design.model.massed else ():
            if search._budget_of_all.allows_mixture(AMPLE_SIZE):
                break
            model = replace(self.design.model, slight_share=share)
            search = replace(self, design=replace(self.design, model=model))
        return search

    @property
    def _observations(self) -> float:
        """Those that all the rows are worth."""
        return self.sample.observations * self.boost

    @property
    def _fitted_observations(self) -> float:
        if self.coreset is None:
            return self._observations
        return effective_size(self.coreset.thinned(len(self.coreset)), self.design.choices.weight_type)

    def _price(self, n_parameters: int, price: float = PRICE) -> float:
        return price * n_parameters * self._design_effect

    @cached_property
    def _design_effect(self) -> float:
        """By which clusters or copies inflate what a needless parameter seems to gain.

        A row's repeats are copies, and no coincidence, if no other row shares one of its exact values.
        """
        rows = self.sample.rows
        is_copied = np.zeros(len(rows), dtype=bool)
        for values, is_exact in zip(rows.responses, rows.exact, strict=True):
            _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
            is_copied |= is_exact & (counts[places] == 1)
        of_copies = rows.weights @ np.where(is_copied, rows.weights, 1) / rows.weight
        return max(self.sample.design_effect, float(of_copies))

    def _is_determined(self, family: Flexible) -> bool:
        return not has_too_few_cells(replace(self.margins, family=family))

    def _sizes(self) -> list[int]:
        """Those that the rows can carry."""
        size = len(self.margins.margins)
        most = min(self.sample.observations, self._fitted_observations) / (2 * (size + 2))
        return [
            count
            for count in SIZES
            if count <= most and self._is_determined(FlexibleMixture(size, count=count))
        ]

    def best(self) -> Found:
        model = self.design.model
        if isinstance(model.family, Flexible) and model.start is not None:  # from a coreset's earlier model
            return Found(model.family, model.start[model.family_slice], self.design.choices.reason)
        asked = self.design.options.components
        if asked is not None:
            candidate = Candidate.single(self._scored)
            for count in growing_sizes(asked, len(self.margins.margins), self.sample):
                candidate = candidate.grown(count).improved()
            return self._found(candidate, "")

        is_asked = self.design.options.copula == Flexible.name
        student = FlexibleStudent(len(self.margins.margins))
        possible = self._sizes()
        sizes = [count for count in possible if self._budget.allows_mixture(count)]
        tries_t = self._budget.allows_t and self._is_determined(student)
        if not (sizes or tries_t or is_asked):
            return Found(None, np.empty(0), TOO_COSTLY if possible else TOO_FEW)

        single = Candidate.single(self._scored)
        to_beat = -HEAD_START * self._design_effect
        of_t, t_params = self._t_copula(student, single, to_beat) if tries_t else (np.inf, np.empty(0))
        mixtures = self._mixtures(single, sizes)
        of_mixture = min(self._criterion(candidate, single) for candidate in mixtures)
        reason = "" if is_asked else CONTRADICTED
        if not min(of_t, of_mixture) < to_beat:
            return self._found(single, "") if is_asked else Found(None, np.empty(0), HOLDS)
        if not self.sample.rows.known.all():
            mixtures = [
                each for each in mixtures if len(each.components.logits) >= SIZE_FOR_GAPS
            ] or mixtures[-1:]
        finest = min(mixtures, key=lambda candidate: self._criterion(candidate, single, self._finer_price))
        if of_t <= of_mixture:
            return Found(student, t_params, reason)
        return self._found(finest, reason)

    @property
    def _finer_price(self) -> float:
        """That of a parameter in a mixture's size, once the Gaussian copula has lost.

        A criterion leaves a bias as large as the standard error, so it is lower, and most so where components
        are cheap or the fit has more rows than the sample.
        """
        size = len(self.margins.margins)
        discounted = PRICE - DISCOUNT / (size * (size + 3) / 2 + 1)
        by_rows = PRICE * self.sample.rows.weight / self._fitted_observations
        return max(min(discounted, by_rows), LEAST_PRICE)

    def _criterion(self, candidate: Candidate, single: Candidate, price: float = PRICE) -> float:
        """Less that of the Gaussian copula."""
        criterion = (
            candidate.loss - single.loss + self._price(len(candidate.params) - len(single.params), price)
        )
        return criterion if np.isfinite(criterion) else np.inf

    def _mixtures(self, single: Candidate, sizes: list[int]) -> list[Candidate]:
        """Ever larger ones, for as long as that pays."""
        candidates = [single]
        best = 0.0
        misses = 0
        price = PRICE
        for count in sizes:
            candidate = candidates[-1].grown(count)
            added = self._price(len(candidate.params) - len(candidates[-1].params), price)
            is_hopeful = candidates[-1].loss - candidate.loss > HOPEFUL * added
            candidates.append(candidate.improved() if is_hopeful else candidate)
            if self._criterion(candidates[-1], single) < 0:
                price = self._finer_price
            criterion = self._criterion(candidates[-1], single, price)
            misses = 0 if criterion < best else misses + 1
            best = min(best, criterion)
            is_large_enough = count >= SIZE_FOR_GAPS or best == 0 or self.sample.rows.known.all()
            if (misses >= MISSES or not is_hopeful) and is_large_enough:
                break
        return candidates

    def _t_copula(self, student: FlexibleStudent, single: Candidate, to_beat: float) -> tuple[float, Array]:
        """Its criterion and its parameters. It is fitted only if it nearly pays before that."""
        scores = self._scored.scores
        (factor,) = single.components.factors
        entries, _ = Gaussian(student.size).from_factor(factor / single.components.deviations[0, :, None])
        starts = [np.r_[entries, 1 / degrees] for degrees in TRIED_DEGREES]
        losses = [single.loss]
        for start in starts:
            losses.append(scores.loss_under(student, start))
            if not losses[-1] < losses[-2]:
                break
        gain = single.loss - np.nanmin(losses)
        if not gain > (self._price(1) - to_beat) / 2:
            return np.inf, np.empty(0)
        second = ScoreLikelihood(student.second_stage, scores)
        start = starts[np.nanargmin(losses) - 1]
        solution = refine(
            second, family_constraints(student), start, tolerance=10 * LOOSE_GAIN / scores.weight
        )
        criterion = solution.loss - single.loss + self._price(1)
        return (criterion if solution.converged else np.inf), solution.params

    def _found(self, candidate: Candidate, reason: str) -> Found:
        family = candidate.family(self._fitted_observations, self._observations)
        return Found(family, candidate.params, reason)


def _first_ends(scores: Array | Boxes) -> Array:
    return scores.z[:, 0] if isinstance(scores, Boxes) else scores
