"""The limits on every size that a call or a file can set. Each is checked before any work of that size."""

from mctmstat.common.errors import MctmError

MAX_PARAMETERS = 8_000  # 120 responses without covariates; the Hessian then takes half a gigabyte
MAX_COVARIATE_CELLS = 500_000_000
MOST_TERMS = 20_000  # that expanding a formula goes through
MOST_CROSSED = 50_000  # columns of one interaction, before those of empty cells are left out
MOST_BASIS_COLUMNS = 1_000
MOST_DEGREE = 30
MOST_REPLICATES = 1_000_000
MOST_NUMBERS = 1_000_000_000  # in draws or replicates, which is 8 GB
MOST_REPEATS = 10_000


def check_at_most(subject: str, size: float, limit: int, remedy: str = "") -> None:
    if size > limit:
        raise MctmError(f"{subject} is {size:,}, and the limit is {limit:,}. {remedy}".rstrip())
