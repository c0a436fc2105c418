"""A mixture's size, its start, and its bases where those are left open.

Each choice of bases starts from one component and grows by splitting, for as long as that pays. The
components can do a margin's work, so stiff bases compete with those that suit each margin alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mctmstat.core.errors import MctmError
from mctmstat.core.progress import progress_bar
from mctmstat.core.rows import AnyRows
from mctmstat.core.sizes import MAX_PARAMETERS
from mctmstat.core.threads import blas_for
from mctmstat.inputs.design.checks import has_too_few_cells
from mctmstat.inputs.design.design import Design
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mixture.family import Mixture
from mctmstat.model.margins.bases import Bernstein
from mctmstat.model.model import Model
from mctmstat.selection.curves import smoothed
from mctmstat.selection.mixture.sample import Sample
from mctmstat.selection.mixture.trial import Trial

SIZES = (2, 3, 4, 6, 8, 11, 15, 20, 26, 33, 40)
# Beyond so many parameters the size grows no further than `ALWAYS_TRIED`. Between the two limits each
# parameter needs some rows, since with fewer the fit takes twice the steps for little gain.
PARAMETER_LIMITS = (1200, 1700)
ROWS_PER_PARAMETER = 3
ALWAYS_TRIED = 3
MISSES = 2  # sizes in a row that may fail to pay
STIFF_ORDERS = (3, 6)
CHEAP_WORK = 200_000  # rows times squared responses times size, up to which no choice of bases is dropped
LAST_RIVALRY = 15  # the size from which only the best one grows on
HOPELESS = 5  # log-likelihood by which bases trail, for each parameter by which they differ


def searched(design: Design, rows: AnyRows, progress: bool | None = False) -> Design:
    """The design, with the mixture and the start that suit these rows."""
    family = design.model.family
    assert isinstance(family, Mixture)
    # Components would take up what a curve misses, so the search needs curves that fit.
    gaussian = replace(design.model, family=Gaussian(family.size))
    smoothness = smoothed(gaussian, rows, design.choices.weight_type, progress).smoothness
    design = replace(design, model=replace(design.model, smoothness=smoothness))

    sample = Sample.of(design.model, rows, design.choices.weight_type)
    is_chosen = design.options.components is None
    sizes = _sizes(design.model, family, sample, is_chosen)
    candidates = [design]
    if design.auto_bases and sizes:
        largest = max(design.choices.margins[name].basis.order for name in design.auto_bases)
        candidates += [_with_polynomials(design, order) for order in STIFF_ORDERS if order < largest]

    # A trial step may overflow; it is then shortened.
    with (
        blas_for(0),
        np.errstate(all="ignore"),
        progress_bar(progress, "Growing the mixture", "sizes") as bar,
    ):
        tracks = [_Track.started(candidate, sample) for candidate in candidates]
        for size in sizes:
            tracks = _hopeful(tracks, sample, size)
            is_needed = not is_chosen or (size == 2 and family.covariates is not None)
            for track in tracks:
                track.grow(size, is_needed)
            bar.update()
        best = min(tracks, key=lambda track: track.best.criterion)
        model = best.best.anchored()
    assert isinstance(model.family, Mixture)
    choices = replace(best.design.choices, components=model.family.count)
    return replace(best.design, model=model, choices=choices)


def _with_polynomials(design: Design, order: int) -> Design:
    """The design with polynomials of at most this order in place of the bases that were chosen."""
    for name in design.auto_bases:
        choice = design.choices.margins[name]
        design = design.with_choice(name, replace(choice, basis=Bernstein(min(order, choice.basis.order))))
    return design


@dataclass(eq=False)
class _Track:
    """The growth of the mixture under one choice of bases."""

    design: Design
    latest: Trial
    best: Trial
    misses: int = 0

    @classmethod
    def started(cls, design: Design, sample: Sample) -> "_Track":
        first = Trial.single(sample, design.model)
        return cls(design, first, first)

    def grow(self, size: int, is_needed: bool) -> None:
        if self.misses == MISSES:
            return
        self.latest = self.latest.grown(size)
        self.misses += 1
        if is_needed or self.latest.criterion < self.best.criterion:
            self.best = self.latest
            self.misses = 0


def _hopeful(tracks: list[_Track], sample: Sample, size: int) -> list[_Track]:
    """The tracks that are worth their cost at this size."""
    leader = min(tracks, key=lambda track: track.best.criterion)
    if len(sample.rows) * len(leader.best.model.margins) ** 2 * size <= CHEAP_WORK:
        return tracks
    if size >= LAST_RIVALRY:
        return [leader]
    kept = []
    for track in tracks:
        difference = abs(track.best.model.margins_size - leader.best.model.margins_size)
        if track.best.criterion - leader.best.criterion <= HOPELESS * difference:
            kept.append(track)
    return kept


def _sizes(model: Model, family: Mixture, sample: Sample, is_chosen: bool) -> list[int]:
    """The sizes through which to grow from one component."""
    most = _most_components(family.size, sample)
    if is_chosen:
        most_parameters = np.clip(len(sample.rows) / ROWS_PER_PARAMETER, *PARAMETER_LIMITS)
        sizes = []
        for size in SIZES:
            limit = MAX_PARAMETERS if size <= ALWAYS_TRIED else most_parameters
            larger = replace(model, family=replace(family, count=size))
            if size <= most / 2 and larger.size <= limit and not has_too_few_cells(larger):
                sizes.append(size)
        if family.covariates and not sizes:
            raise MctmError(
                "The covariates of dependence move a mixture's weights, and this data cannot determine two "
                'components. Use copula="gaussian".'
            )
        return sizes

    return growing_sizes(family.count, family.size, sample)


def _most_components(n_responses: int, sample: Sample) -> int:
    return math.floor(min(len(sample.rows), sample.observations + 1e-6) / (n_responses + 2))


def growing_sizes(count: int, n_responses: int, sample: Sample) -> list[int]:
    """The sizes through which to grow from one component to a count that was asked for."""
    if count == 1:
        return []
    if count > _most_components(n_responses, sample):
        raise MctmError(
            f"{count:,} components are too many: each needs {n_responses + 2} distinct rows, and there "
            f"are in effect {min(len(sample.rows), sample.observations):,.0f}. Use fewer, or leave "
            "components out to choose it from the data."
        )
    sizes = [size for size in SIZES if size < count]
    while sizes and 2 * sizes[-1] < count:
        sizes.append(2 * sizes[-1])
    return [*sizes, count]
