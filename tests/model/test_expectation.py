"""A free mixture's E step, against the general `Mass` of the same mixture and numeric derivatives."""

from dataclasses import replace

import numpy as np
import pytest

from mctmstat.estimation.likelihood.scores import Chunk, ScoreLikelihood, Scores
from mctmstat.model.copulas.flexible.expectation import expectation
from mctmstat.model.copulas.flexible.family import NO_ROWS
from mctmstat.model.copulas.flexible.free_mixture import FreeMixture
from mctmstat.model.copulas.flexible.mass import Part
from mctmstat.model.copulas.mass import Boxes, patterns_of
from mctmstat.model.copulas.mixture.components import Components

SIZE, COUNT, ROWS = 3, 6, 900
# The chances of a gap and of an interval.
KINDS = {"exact": None, "gaps": (0.4, 0), "intervals": (0, 0.7), "both": (0.2, 0.4)}


def mixture(rng):
    """Narrow components that lie apart, so that many are negligible for a row."""
    matrices = np.tril(rng.normal(size=(COUNT, SIZE + 1, SIZE + 1))) * 1.5
    matrices[:, range(SIZE + 1), range(SIZE + 1)] = rng.uniform(1, 5, (COUNT, SIZE + 1))
    matrices[:, 0, 0] = 1
    components = Components(rng.normal(size=(COUNT, 1)), matrices, np.ones(1))
    family = FreeMixture(SIZE, count=COUNT, imaginary=components.moments / 100)
    return family, family.params_of(components)


def scores_of(kind, rng):
    z = rng.normal(size=(SIZE, ROWS))
    if KINDS[kind] is None:
        return z
    of_gap, of_interval = KINDS[kind]
    draws = rng.random(z.shape)
    is_missing, is_interval = draws < of_gap, draws > 1 - of_interval
    ways = rng.integers(3, size=z.shape)  # open below, open above, or with two ends
    two_ended = is_interval & (ways == 2)
    return Boxes(
        z=z[:, None],
        widths=(two_ended * rng.uniform(0.01, 1, z.shape))[:, None],
        open_below=np.where(is_missing | (is_interval & (ways == 0)), -np.inf, 0),
        open_above=np.where(is_missing | (is_interval & (ways == 1)), np.inf, 0),
        two_ended=two_ended,
        widened=list(range(SIZE)),
        patterns=patterns_of(~(is_missing | is_interval), is_missing),
        tightness=rng.random(z.shape),
    )


@pytest.fixture(params=list(KINDS))
def case(request):
    rng = np.random.default_rng(1)
    return *mixture(rng), Part(slice(None), scores_of(request.param, rng)), rng.gamma(1, size=ROWS)


def test_loss_and_gradient_are_those_of_the_general_mass(case):
    family, params, part, weights = case
    mass = part.mass(family, params, NO_ROWS)
    penalty = family.penalty(np.empty(0), params)
    second = ScoreLikelihood(family, Scores.kept([Chunk(part, weights)]))
    loss = mass.loss @ weights + weights.sum() * penalty.value
    gradient = mass.row_gradients() @ weights + weights.sum() * penalty.gradient()

    np.testing.assert_allclose(family.row_losses(params, part.scores), mass.loss, atol=1e-10)
    for is_rough, tolerance in ((False, 1e-9), (True, 1e-6)):
        found_loss, found_gradient = replace(second, is_rough=is_rough).slope(params)
        assert found_loss == pytest.approx(loss, rel=tolerance)
        np.testing.assert_allclose(found_gradient, gradient, atol=tolerance * weights.sum())


def test_a_batch_gives_each_replicate_its_own(case):
    family, params, part, weights = case
    rng = np.random.default_rng(2)
    batch = params + 0.05 * rng.normal(size=(2, len(params)))
    all_weights = weights * rng.gamma(1, size=(2, ROWS))
    scores = (
        part.scores.repeated(2) if isinstance(part.scores, Boxes) else np.stack([part.scores] * 2, axis=1)
    )
    together = expectation(family.components(batch), scores, all_weights, is_rough=False)
    losses = family.row_losses(batch, part.scores)
    for i, own in enumerate(batch):
        alone = expectation(family.components(own), part.scores, all_weights[i], is_rough=False)
        np.testing.assert_allclose(together.moments[i], alone.moments, rtol=1e-9, atol=1e-9)
        assert together.loss[i] == pytest.approx(alone.loss, rel=1e-12)
        assert losses[i] @ all_weights[i] == pytest.approx(alone.loss, rel=1e-12)


def test_the_hessian_of_exact_rows_is_the_slope_of_the_gradient():
    rng = np.random.default_rng(3)
    family, params = mixture(rng)
    chunk = Chunk(Part(slice(None), scores_of("exact", rng)), rng.gamma(1, size=ROWS))
    second = ScoreLikelihood(family, Scores.kept([chunk]))
    moves = 1e-6 * np.eye(len(params))
    numeric = [(second.slope(params + move)[1] - second.slope(params - move)[1]) / 2e-6 for move in moves]
    np.testing.assert_allclose(second.expand(params).hessian, numeric, atol=1e-6 * ROWS)
