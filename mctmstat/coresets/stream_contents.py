"""What a stream holds once it has rows, and how much of that a pickle may show."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mctmstat.core.arrays import Array, is_same
from mctmstat.core.errors import MctmError
from mctmstat.coresets.reservoir import Reservoir
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.formulas.expressions import as_matrix, columns_of
from mctmstat.inputs.sources.part_survey import Limits
from mctmstat.inputs.sources.parts import Part
from mctmstat.inputs.sources.survey import Survey
from mctmstat.inputs.tables.columns import Column
from mctmstat.inputs.tables.fingerprints import digests
from mctmstat.inputs.tables.table import Table

LIMITS = Limits(exact_values=4096, uniform_rows=0)
PROBED_ROWS = 200


@dataclass(frozen=True, eq=False)
class Contents:
    """Its tables have only the model's columns, and a digest in place of each cluster's id."""

    plan: Plan
    survey: Survey
    reservoir: Reservoir
    probes: dict[
        str, tuple[dict[str, Column], Array]
    ]  # for code with a caller's objects: rows, and its values

    @classmethod
    def of(cls, plan: Plan, part: Part) -> "Contents":
        survey = Survey.of(plan, LIMITS, part)
        selection = Selection.of(part.table, plan)
        probes = {}
        for text, expression in plan.expressions.items():
            if expression.borrows_objects and not expression.states and len(selection):
                columns = {name: selection.columns[name][:PROBED_ROWS].copy() for name in expression.columns}
                probes[text] = columns, as_matrix(expression.preview(columns))
        contents = cls(plan, survey, Reservoir.of(part.table, selection.kept, plan.columns), probes)
        return contents._without_ids(plan.options.cluster) if contents.hides_ids else contents

    @property
    def hides_ids(self) -> bool:
        """Whether there are clusters, and no term of the model needs their ids."""
        return self.plan.options.cluster not in (None, *columns_of(self.plan.expressions.values()))

    @property
    def borrowed(self) -> dict[str, Any]:
        """The caller's constants and functions that its formulas use."""
        return {name: value for own in self.plan.expressions.values() for name, value in own.scope.items()}

    def check_reads_alike(self, scope: Mapping[str, Any]) -> None:
        """Refuse the constants and functions of another stream, if they give its formulas other values."""
        for text, expression in self.plan.expressions.items():
            for name in expression.changed_constants(scope):
                raise MctmError(
                    f"The streams differ in {name}, which {text} uses: {scope[name]!r:.60} and "
                    f"{expression.scope[name]!r:.60}."
                )
            if text in self.probes:
                columns, values = self.probes[text]
                if not is_same(values, as_matrix(expression.with_objects_of(scope).preview(columns))):
                    raise MctmError(f"The streams differ in what {text} gives, or it has changed on the way.")

    def __add__(self, later: "Contents") -> "Contents":
        self.check_reads_alike(self.borrowed)
        later.check_reads_alike(self.borrowed)
        return replace(self, survey=self.survey + later.survey, reservoir=self.reservoir + later.reservoir)

    def _without_ids(self, cluster: str) -> "Contents":
        """Digests are the least that lets later tables and other streams find the same cluster."""
        tables = []
        for table in (self.survey.kept.table, self.reservoir.table):
            places, codes = pd.factorize(Selection.of(Table(table), self.plan).clusters)
            tables.append(table.assign(**{cluster: digests(codes)[places]}))
        tally = self.survey.tally
        assert tally.clusters is not None
        survey = replace(self.survey, tally=replace(tally, clusters=digests(tally.clusters)))
        return self._with(survey, *tables)

    def redacted(self) -> "Contents":
        """Without rows' labels, and without the names of categories that no row has had."""
        levels = {text: found.masked() for text, found in self.survey.levels.items()}
        survey = replace(self.survey, levels=levels, sums=self.survey.sums.unlabelled())
        tables = []
        for table in (survey.kept.table, self.reservoir.table):
            factors = [name for name in table.select_dtypes("category") if name not in survey.orders]
            tables.append(
                table.assign(**{name: table[name].cat.remove_unused_categories() for name in factors})
            )
        return self._with(survey, *tables)

    def _with(self, survey: Survey, kept: pd.DataFrame, held: pd.DataFrame) -> "Contents":
        survey = replace(survey, kept=replace(survey.kept, table=kept))
        return replace(self, survey=survey, reservoir=replace(self.reservoir, table=held))
