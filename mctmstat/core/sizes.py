"""The memory budget for work in chunks, and the limits on every size that a call or a file can set."""

from mctmstat.core.errors import MctmError

MEMORY_BUDGET = 4_000_000  # numbers in one chunk of work, which is 32 MB
# For work that sweeps its arrays many times. A bootstrap's gradients are up to twice as fast in the cache.
CACHE_BUDGET = 2**15
BLOCK = 384  # lines of a large matrix that are worked out at a time, so that the work can show its progress

# Each limit is checked before any work of that size.
MAX_PARAMETERS = 8_000  # 120 responses without covariates; the Hessian then takes half a gigabyte
MAX_COVARIATE_CELLS = 500_000_000
MOST_TERMS = 20_000  # that expanding a formula goes through
MOST_CROSSED = 50_000  # columns of one interaction, before those of empty cells are left out
MOST_BASIS_COLUMNS = 1_000
MOST_DEGREE = 30
MOST_REPLICATES = 1_000_000
MOST_NUMBERS = 1_000_000_000  # in draws or replicates, which is 8 GB
MOST_REPEATS = 10_000


def rows_at_a_time(numbers_per_row: int, budget: int = MEMORY_BUDGET) -> int:
    """How many rows, replicates or other items fit in a budget of numbers. It is at least one."""
    return max(budget // max(numbers_per_row, 1), 1)


def check_at_most(subject: str, size: float, limit: int, remedy: str = "") -> None:
    """Refuse a size above its limit."""
    if size > limit:
        raise MctmError(f"{subject} is {size:,}, and the limit is {limit:,}. {remedy}".rstrip())
