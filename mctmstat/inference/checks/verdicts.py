"""One check's result, and the rule that gives its verdict."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array

OK, UNCLEAR, POOR = "ok", "unclear", "POOR"
FALSE_ALARMS = 0.002  # the chance of a POOR on data from the model, over all the checks of one kind
LEAST_EXPECTED = 10  # rows in a tail, for a ratio of its shares to mean anything
TINY = 1e-300  # stands for a probability of zero in ratios and logarithms


@dataclass(frozen=True)
class Check:
    """A row of the summary's table of checks."""

    check: str
    subject: str
    observed: float
    fitted: float
    size: float  # the misfit, scaled so that it is large above 1
    is_beyond_chance: bool
    finding: str = ""  # the misfit, as a sentence
    advice: str = ""  # its likely cause, and what to try

    @property
    def verdict(self) -> str:
        if not self.size > 1:
            return OK
        return POOR if self.is_beyond_chance else UNCLEAR


def is_significant(z: Array | float, n_checks: int) -> Array:
    """Whether standard normal statistics are significant, with Bonferroni's rule for `n_checks`."""
    return np.asarray(np.abs(z) > -special.ndtri(FALSE_ALARMS / 2 / max(n_checks, 1)))


def poisson_z(observed: Array | float, expected: Array | float, n_rows: Array | float) -> Array:
    """A z statistic for the share of a rare event among independent rows: the root Poisson deviance."""
    return np.sqrt(2 * n_rows * special.kl_div(observed, np.maximum(expected, TINY)).clip(0))
