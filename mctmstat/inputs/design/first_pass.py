"""What a table, a source, a stream or a coreset hands to the stage that chooses a model."""

from collections.abc import Callable
from typing import NamedTuple

from mctmstat.core.rows import Rows
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.overview import Overview
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.variables import Variables


class FirstPass(NamedTuple):
    """The data, read once and not yet encoded."""

    variables: Variables[Plan]  # of all the rows, or of a weighted sample that holds every level and extreme
    overview: Overview  # of all the rows
    dataset_of: Callable[[Design, Rows], Dataset]  # from those variables' encoded rows to the rows of the fit
    is_sample: bool = False  # whether the overview is of a coreset's rows, whose weights are no repeats
