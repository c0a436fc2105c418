"""The model's covariance, where a grouping of random intercepts has few levels.

What differs only between the levels is estimated from their number, as in the analysis of variance. The
coefficients take some of their degrees of freedom, so their variance is too small by that share.
"""

from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array, whitener
from mctmstat.model.model import Model

LEAST_DEGREES = 1.0


@dataclass(frozen=True, eq=False)
class FewLevels:
    parts: list[Array]  # of the covariance, that rests on each grouping's levels: (params, params)
    degrees: list[float]  # of freedom, likewise
    shortfall: Array  # of the inverse Hessian, (params, params)

    @classmethod
    def of(cls, model: Model, hessian: Array, bread: Array) -> "FewLevels":
        groups = model.groups
        assert groups
        assert groups.levels
        own = slice(model.margins_size)
        root = whitener(hessian[own, own], 1e-15)
        parts, degrees, shortfall = [], [], np.zeros_like(bread)
        for members, means, between in zip(
            groups.members, groups.levels.means, groups.levels.between, strict=True
        ):
            taken = np.vdot(root @ between, root) / len(members)
            degrees.append(max(len(means) - taken, LEAST_DEGREES))
            part = bread[:, own] @ between @ bread[own]
            parts.append(part * len(means) / degrees[-1])
            shortfall += parts[-1] - part
        return cls(parts, degrees, shortfall)

    def __call__(self, slopes: Array, variances: Array) -> Array:
        """Satterthwaite's degrees of freedom, for quantities with these slopes (quantities, params)."""
        shares = np.array([((slopes @ part) * slopes).sum(axis=1) / variances for part in self.parts])
        shares /= np.maximum(shares.sum(axis=0), 1)  # nested groupings claim the same variance
        return (1 / (np.square(shares).T @ np.reciprocal(self.degrees))).clip(LEAST_DEGREES)
