"""A contrast's comparisons, and their table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import listing, quiet, warn
from mctmstat.core.sizes import check_at_most
from mctmstat.inference.contrasts.averages import Averages, averages_of
from mctmstat.inference.contrasts.errors import Errors, Mean, errors_of
from mctmstat.inference.contrasts.groups import in_groups
from mctmstat.inference.contrasts.layout import Layout
from mctmstat.inference.contrasts.question import Evidence, Question
from mctmstat.inference.contrasts.sides import Differences, QuantileSide, ShareSide, Side, midranks
from mctmstat.inference.contrasts.units import Units
from mctmstat.inference.joint import LargestError
from mctmstat.inference.scales import IDENTITY, LOG, LOGIT
from mctmstat.prediction.outcomes.sample import Sample

COLUMNS = ["reference", "compared", "estimate", "std_error", "lower", "upper", "p_value"]
NULLS = {"difference": 0.0, "ratio": 1.0, "superiority": 0.5}
SCALES = {"difference": IDENTITY, "ratio": LOG, "superiority": LOGIT}
MOST_COMPARISONS = 1000
LEAST_UNITS = 1.2  # effective ones of an arm; a single one has no residual
FROM_BEYOND = 0.02  # of the outcome's range: by so much a mean may rest on values beyond the data


@dataclass(frozen=True, eq=False)
class Comparison:
    """`centre` is the estimate on its kind's scale, on which it moves as the second side less the first."""

    label: tuple[Any, ...]
    averages: tuple[float, float]
    centre: float
    sides: tuple[Side, Side] | None  # None if it has no interval


def contrast_table(question: Question, evidence: Evidence, level: float, simultaneous: bool) -> pd.DataFrame:
    """The result of `Fit.contrast`."""
    evidence = in_groups(question, evidence)
    layout = Layout.of(question, evidence)
    n_quantiles = 1 if question.quantiles is None else len(question.quantiles)
    count = len(question.outcomes) * len(layout.groups) * (len(layout.arms) - 1) * n_quantiles
    check_at_most(
        "The number of comparisons", count, MOST_COMPARISONS, "Choose some by values= or outcomes=."
    )
    by_outcome, units = averages_of(layout, evidence)
    _warn_of_few_rows(layout, units)
    comparisons = [own for averages in by_outcome for own in _comparisons(layout, averages, units, {})]
    errors = _errors(comparisons, layout, units, evidence)
    if errors and (errors.trusts < 1).any() and question.kind != "superiority":
        trusts = dict(zip((side.key for side in _sides(comparisons)), errors.trusts, strict=True))
        with quiet():  # it has warned already
            comparisons = [
                own for averages in by_outcome for own in _comparisons(layout, averages, units, trusts)
            ]
        errors = _errors(comparisons, layout, units, evidence)

    table = pd.DataFrame(np.nan, _index(question, comparisons), COLUMNS)
    table[["reference", "compared"]] = [comparison.averages for comparison in comparisons]
    table["estimate"] = SCALES[question.kind].backward(np.array([own.centre for own in comparisons]))
    has_sides = np.array([comparison.sides is not None for comparison in comparisons])
    if errors:
        tested = [comparison for comparison in comparisons if comparison.sides]
        table.loc[has_sides, COLUMNS[3:]] = _inference(
            tested, errors, question.kind, units, evidence, level, simultaneous
        )
    table.attrs["null"] = NULLS[question.kind]
    return table


def _sides(comparisons: list[Comparison]) -> list[Side]:
    """Each once."""
    return list(dict.fromkeys(side for comparison in comparisons for side in comparison.sides or ()))


def _errors(comparisons: list[Comparison], layout: Layout, units: Units, evidence: Evidence) -> Errors | None:
    means = [side.mean for side in _sides(comparisons)]
    return errors_of(means, layout, units, evidence) if means else None


def _index(question: Question, comparisons: list[Comparison]) -> pd.MultiIndex:
    names = ["outcome", question.by, "contrast", None if question.quantiles is None else "quantile"]
    index = pd.MultiIndex.from_tuples([comparison.label for comparison in comparisons], names=names)
    return index.droplevel([place for place, name in enumerate(names) if name is None])


def _warn_of_few_rows(layout: Layout, units: Units) -> None:
    question = layout.question
    names = []
    for group, arm in np.argwhere(units.counts[:-1, :-1] < LEAST_UNITS) if layout.has_own_rows else ():
        within = "" if question.by is None else f" and {question.by} = {layout.groups[group]}"
        names.append(f"{question.variable} = {layout.arms[arm]}{within}")
    if names:
        unit = "rows" if units.shares is None else "clusters"
        warn(f"Fewer than two {unit} have {listing(names, 5)}. One gives an estimate without an interval.")


def _comparisons(
    layout: Layout, averages: Averages, units: Units, trusts: dict[Any, float]
) -> Iterator[Comparison]:
    question = layout.question
    text = averages.predictions.outcome.text
    not_positive = from_beyond = apart = False
    for group, name in enumerate(layout.groups):
        side = cache(partial(_side, trusts, units, averages, group))
        for arm, q in product(
            range(1, len(layout.arms)), [None] if question.quantiles is None else question.quantiles
        ):
            label = (text, name, f"{layout.arms[arm]} vs {layout.arms[0]}", q)
            fewest = units.counts[group, [0, arm]].min() if layout.has_own_rows else np.inf
            if not fewest:
                yield Comparison(label, (np.nan, np.nan), np.nan, None)
                continue
            sides = side(0, q), side(arm, q)
            first, second = values = (sides[0].value, sides[1].value)
            centre = second - first
            if question.kind == "superiority":
                centre, sides = _superiority(averages, group, arm)
                apart |= np.isinf(centre)
            elif question.kind == "ratio":
                not_positive |= not first * second > 0
                centre = np.log(second / first) if first * second > 0 else np.nan
            if question.kind != "superiority":
                from_beyond |= any(_is_from_beyond(averages, own.distribution, q) for own in sides)
            yield Comparison(
                label, values, centre, sides if fewest >= LEAST_UNITS and np.isfinite(centre) else None
            )
    if not_positive:
        warn(
            f"Some averages of {text!r} are zero or differ in sign, and have no ratio. Take their difference."
        )
    if apart:
        warn(f"Some arms do not overlap in {text!r}, so their superiority has no interval. Compare medians.")
    if from_beyond:
        low, high = averages.predictions.observations.limits
        warn(
            f"The {'mean' if question.quantiles is None else 'quantile'} of {text!r} comes from beyond the "
            f"data, {low:.4g} to {high:.4g}, where the fit is a guess, and may not exist. Take nearer "
            f"quantiles, or restrict it, as in 'pmin({text}, {high:.4g})'."
        )


def _side(
    trusts: dict[Any, float], units: Units, averages: Averages, group: int, arm: int, q: float | None
) -> Side:
    trust = trusts.get((averages, group, arm, q), 1.0)
    if q is not None:
        return QuantileSide.at(q, averages, group, arm, trust)
    if averages.predictions.is_event:
        return ShareSide.among(units.counts[group, arm] or units.overall, averages, group, arm, trust)
    return Side.of(averages, group, arm, trust)


def _is_from_beyond(averages: Averages, distribution: Sample, q: float | None) -> bool:
    predictions = averages.predictions
    if predictions.is_corrected or predictions.is_event:
        return False
    low, high = predictions.observations.limits
    if q is not None:
        value = float(distribution.least_reaching(np.array(q)))
        return max(low - value, value - high) > FROM_BEYOND * (high - low)
    return abs(distribution.mean() - distribution.mean(low, high)) > FROM_BEYOND * (high - low)


def _superiority(averages: Averages, group: int, arm: int) -> tuple[float, tuple[Side, Side]]:
    """Its logit, and sides that move as that does."""
    first, second = (averages.distribution(group, own) for own in (0, arm))
    share = round(float(np.clip(second.weights @ midranks(first, second.values), 0, 1)), 12)
    slope = 1 / max(share * (1 - share), 1e-300)
    sides = [
        Side(Mean(averages, group, own, partial(_scaled_ranks, slope, other)), share, other)
        for own, other in ((0, second), (arm, first))
    ]
    return float(special.logit(share)), (sides[0], sides[1])


def _scaled_ranks(factor: float, distribution: Sample, values: Array) -> Array:
    return factor * midranks(distribution, values)


def _inference(
    comparisons: list[Comparison],
    errors: Errors,
    kind: str,
    units: Units,
    evidence: Evidence,
    level: float,
    simultaneous: bool,
) -> Array:
    """The standard error, both ends and the p-value of each, (comparisons, 4)."""
    pairs = [comparison.sides for comparison in comparisons if comparison.sides]
    sides = _sides(comparisons)
    differences = Differences.of(pairs, sides, errors.covariance, on_logs=kind == "ratio")
    linear = differences.as_linear(2.0)
    degrees = _degrees(linear, sides, errors, units, evidence)

    centres = np.array([comparison.centre for comparison in comparisons])
    p_values = 2 * special.stdtr(degrees, -differences.statistics(centres))
    critical = special.stdtrit(degrees, (1 + level) / 2)
    below, above = differences.reaches(critical)
    scale = SCALES[kind]
    std_errors = differences.standard_errors(critical) * scale.stretch(scale.backward(centres))
    if simultaneous:
        largest = LargestError.of(linear @ errors.covariance @ linear.T)
        p_values = largest.p_values(p_values)
        below, above = differences.reaches(special.stdtrit(degrees, (1 + largest.pointwise_level(level)) / 2))
    with np.errstate(over="ignore"):
        ends = scale.backward(centres - below), scale.backward(centres + above)
    return np.column_stack([std_errors, *ends, p_values])


def _degrees(linear: Array, sides: list[Side], errors: Errors, units: Units, evidence: Evidence) -> Array:
    """Satterthwaite's (comparisons,), from each arm's residuals and from the parameters."""
    counts = np.array([units.counts[side.mean.group, side.mean.arm] for side in sides])
    of_arms = linear**2 * errors.residual_variances
    total = of_arms.sum(axis=1)
    squares = of_arms**2 @ (1 / (counts - 1).clip(1e-9))
    if errors.slopes.any():
        spread = evidence.precision()[0].spread(linear @ errors.slopes)
        of_parameters = np.nan_to_num(spread.errors) ** 2
        total += of_parameters
        squares += of_parameters**2 / np.nan_to_num(spread.degrees, nan=1)
    strata = errors.strata
    most = max(units.overall - 1, 1) if strata is None else min(units.overall, strata.degrees)
    return np.where(squares > 0, total**2 / squares.clip(1e-300), most).clip(1, most)
