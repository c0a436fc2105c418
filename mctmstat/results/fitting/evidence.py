"""The rows on which a fit's contrasts rest."""

from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.inference.contrasts.question import Evidence
from mctmstat.inputs.design.dataset import TableRows
from mctmstat.inputs.sources.rows import SourceRows
from mctmstat.inputs.tables.table import Table
from mctmstat.results.fitting.record import FitRecord


def evidence_of(record: FitRecord, data: Any) -> Evidence:
    """A sampled coreset's rows, unless `data` gives all; and for any other fit all its rows."""
    coreset = record.coreset
    rows: TableRows | SourceRows
    if coreset is not None and coreset.calibration is None and data is None:
        rows = TableRows(Table(coreset.data, "The coreset"), np.arange(len(coreset.rows)), coreset.rows)
    else:
        dataset = record.dataset_with_table(data)
        if isinstance(dataset.rows, SourceRows):
            rows = dataset.rows
        elif dataset.table is None or dataset.kept is None or not isinstance(dataset.rows, Rows):
            raise MctmError("This needs the table of the fit, which it does not hold. Pass it as data=.")
        else:
            rows = TableRows(Table(dataset.table), np.flatnonzero(dataset.kept), dataset.rows)
        record = record if record.dataset is not None else replace(record, dataset=dataset)
    record.warn_of_series()
    return Evidence(
        rows, record.params, lambda: (record.covariance(), record.information), record.weight_type
    )
