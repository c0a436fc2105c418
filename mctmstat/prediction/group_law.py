"""The law of a row's scores, which are taken at effects of zero, with its groups' effects integrated out.

Shifts under probit links and the Gaussian copula leave it normal. Over any other effects it is a mixture.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.nodes import Nodes, even_nodes, hermite_nodes, scattered_nodes
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Known, Law
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.groups.levels import roots_of
from mctmstat.model.margins.links import LINKS
from mctmstat.model.model import Model

PAIRS_AT_A_TIME = 2**17  # of a row and a node
WIDEST_SPACING, NARROWEST_SPACING = 0.7, 0.04
POINTS_IN_A_PLANE, SCATTERED_POINTS = 15, 512


def group_law(model: Model, params: Array, rows: Rows, targets: tuple[int, ...], known: Known) -> Law:
    """As `Family.law`, at the whole model's parameters."""
    family, groups = model.family, model.groups
    of_family = params[model.family_slice]
    involved = targets + known.exact + known.boxed
    used = [effect for effect, j in enumerate(groups.responses) if j in involved] if groups else []
    if not (groups and used):
        return family.law(of_family, rows, targets, known)

    is_normal = isinstance(family, Gaussian) and all(model.margins[j].link == "probit" for j in involved)
    mixed = [effect for effect in used if groups.in_scale[effect] or not is_normal]
    used = mixed + [effect for effect in used if effect not in mixed]
    factors = [model.margins[j].shift_factor(params[model.slices[j]], rows) for j in involved]
    codes = rows.covariates[groups.block]
    are_alike = not (mixed or any(map(np.ndim, factors))) and (codes == codes[:, :1]).all()
    means, covariances = groups.effects(params, rows[:1] if are_alike else rows)
    means, covariances = means[:, used], covariances[:, used][:, :, used]
    to_shifts = np.zeros((len(means), family.size, len(used)))
    to_scales = np.zeros((family.size, len(used)))
    for place, effect in enumerate(used):
        j = groups.responses[effect]
        if groups.in_scale[effect]:
            to_scales[j, place] = 1
        else:
            to_shifts[:, j, place] = factors[involved.index(j)]
    if not mixed:
        assert isinstance(family, Gaussian)
        shifts = np.einsum("nje,ne->jn", to_shifts, means)
        spreads = np.einsum("nje,nke->njk", np.einsum("nje,nef->njf", to_shifts, covariances), to_shifts)
        return family.law(of_family, rows, targets, known, (shifts, spreads))

    nodes = _nodes(model, mixed)
    symmetric = roots_of(covariances)  # since the levels' covariances may not quite add up to one
    roots = np.linalg.cholesky(symmetric @ symmetric + 1e-12 * np.eye(len(used)))
    effects = means[..., None] + roots[:, :, : len(mixed)] @ nodes.points.T  # (rows, used, nodes)
    maps = _Maps(
        tuple(margin.link for margin in model.margins),
        (to_shifts @ effects).swapaxes(0, 1).reshape(family.size, -1),
        np.exp(to_scales @ effects / 2).swapaxes(0, 1).reshape(family.size, -1),
    )
    owners = np.repeat(np.arange(len(rows)), len(nodes))
    of_pairs = rows[owners] if family.covariates else rows

    def on_pairs(targets: tuple[int, ...], known: Known) -> Law:
        if len(mixed) == len(used):
            return family.law(of_family, of_pairs, targets, known)
        assert isinstance(family, Gaussian)
        left = (to_shifts @ roots[:, :, len(mixed) :])[owners] * maps.gains.T[..., None]
        return family.law(
            of_family, of_pairs, targets, known, (np.zeros(maps.gains.shape), left @ left.swapaxes(1, 2))
        )

    everything = slice(None)
    values, log_slopes = maps.forward(known.exact, known.values[:, owners], everything)
    low, high = (
        maps.forward(known.boxed, ends[:, owners], everything)[0] for ends in (known.low, known.high)
    )
    log_weights = np.tile(np.log(nodes.weights), (len(rows), 1))
    if given := known.exact + known.boxed:
        nothing = Known((), values[:0], (), low[:0], high[:0])
        is_exact = np.arange(len(given)) < len(values)
        log_masses = on_pairs(given, nothing).log_mass(
            np.vstack([values, low]), np.vstack([values, high]), is_exact
        )
        log_weights += (log_masses + log_slopes.sum(axis=0)).reshape(log_weights.shape)
        log_weights -= special.logsumexp(log_weights, axis=1, keepdims=True)
    parts = on_pairs(targets, Known(known.exact, values, known.boxed, low, high))
    return MixedLaw(parts, maps, targets, log_weights, np.arange(len(rows)))


def _nodes(model: Model, effects: list[int]) -> Nodes:
    """They follow the estimate alone, so that answers move smoothly with the parameters."""
    if len(effects) > 1:
        return (
            hermite_nodes(2, POINTS_IN_A_PLANE)
            if len(effects) == 2
            else scattered_nodes(len(effects), SCATTERED_POINTS)
        )
    groups = model.groups
    assert groups
    assert groups.levels
    loadings = np.hstack(groups.loadings(groups.levels.params[model.groups_slice]))
    return even_nodes(
        np.clip(WIDEST_SPACING / np.linalg.norm(loadings[effects]), NARROWEST_SPACING, WIDEST_SPACING)
    )


@dataclass(frozen=True, eq=False)
class _Maps:
    """At a node, h is `gain * (h at zero - shift)`. Arrays are (responses, pairs of a row and a node)."""

    links: tuple[str, ...]
    shifts: Array
    gains: Array

    def forward(self, responses: tuple[int, ...], z: Array, pairs: Array | slice) -> tuple[Array, Array]:
        """Some responses' scores at the nodes, and the logs of their slopes in those at zero."""
        moved, log_slopes = np.empty((2, *z.shape))
        for place, j in enumerate(responses):
            link, gains = LINKS[self.links[j]], self.gains[j, pairs]
            is_finite = np.isfinite(z[place])
            h = link.inverse(np.where(is_finite, z[place], 0))
            scores, log_slope = link.score(gains * (h - self.shifts[j, pairs]))
            moved[place] = np.where(is_finite, scores, z[place])
            log_slopes[place] = log_slope + np.log(gains) - link.score(h)[1]
        return moved, log_slopes

    def backward(self, responses: tuple[int, ...], z: Array, pairs: Array) -> Array:
        scores = np.empty(z.shape)
        for place, j in enumerate(responses):
            link = LINKS[self.links[j]]
            scores[place] = link.score(link.inverse(z[place]) / self.gains[j, pairs] + self.shifts[j, pairs])[
                0
            ]
        return scores


@dataclass(frozen=True, eq=False)
class MixedLaw:
    """A `Law` that is a mixture over nodes. Its `parts` are on every pair of a row and a node."""

    parts: Law
    maps: _Maps
    targets: tuple[int, ...]
    log_weights: Array  # (those rows, nodes)
    places: Array  # (rows,): among those rows

    def __getitem__(self, rows: Array) -> "MixedLaw":
        return replace(self, places=self.places[rows])

    def _by_node(self, function: Callable[[Array, Array], Array]) -> Array:
        """Values (rows, nodes) of a function of some pairs' places, and of their rows'."""
        count = self.log_weights.shape[1]
        values = np.empty((len(self.places), count))
        for span in spans(len(values), PAIRS_AT_A_TIME // count):
            pairs = (self.places[span, None] * count + np.arange(count)).ravel()
            owners = np.repeat(np.arange(span.start, span.stop), count)
            values[span] = function(pairs, owners).reshape(-1, count)
        return values

    def _log_mean(self, function: Callable[[Array, Array], Array]) -> Array:
        with np.errstate(all="ignore"):
            return special.logsumexp(self._by_node(function) + self.log_weights[self.places], axis=1)

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        def of_pairs(pairs: Array, owners: Array) -> Array:
            highs, log_slopes = self.maps.forward(self.targets, high[:, owners], pairs)
            lows = highs if exact.all() else self.maps.forward(self.targets, low[:, owners], pairs)[0]
            return self.parts[pairs].log_mass(lows, highs, exact) + log_slopes[exact].sum(axis=0)

        return self._log_mean(of_pairs)

    def log_probability(self, z: Array, above: bool) -> Array:
        def of_pairs(pairs: Array, owners: Array) -> Array:
            return self.parts[pairs].log_probability(
                self.maps.forward(self.targets, z[:, owners], pairs)[0], above
            )

        return self._log_mean(of_pairs).clip(max=0)

    def from_noise(self, noise: Array) -> Array:
        from scipy.optimize import elementwise

        z = noise.copy()  # infinite and missing values stay as they are
        for sign in (-1, 1):  # each from its own tail, which keeps the digits
            rows = np.flatnonzero(np.isfinite(noise[0]) & ((noise[0] > 0) == (sign > 0)))
            law, wanted = self[rows], noise[:, rows]

            def of_pairs(pairs: Array, owners: Array, wanted: Array = wanted) -> Array:
                return self.maps.backward(
                    self.targets, self.parts[pairs].from_noise(wanted[:, owners]), pairs
                )[0]

            def excess(
                scores: Array, places: Array, law: MixedLaw = law, wanted: Array = wanted, sign: int = sign
            ) -> Array:
                tails = law[places].log_probability(scores[None], above=sign > 0).clip(-1e300, -1e-300)
                return -sign * special.ndtri_exp(tails) - wanted[0, places]

            if len(rows):  # the quantile lies between those of the parts
                with np.errstate(all="ignore"):
                    by_node = law._by_node(of_pairs).clip(-1e3, 1e3)
                    bracket = by_node.min(axis=1) - 1e-6, by_node.max(axis=1) + 1e-6
                    z[0, rows] = elementwise.find_root(
                        excess, bracket, args=(np.arange(len(rows)),), tolerances={"xatol": 1e-11}
                    ).x
        return z

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        cumulative = np.exp(self.log_weights).cumsum(axis=1)[self.places]
        pairs = self.places * cumulative.shape[1] + (cumulative[:, :-1] < rng.random((count, 1))).sum(axis=1)
        return self.maps.backward(self.targets, self.parts[pairs].draw(count, rng), pairs)
