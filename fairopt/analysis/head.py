"""What a result remembers of its data: where the rows came from, and which were dropped."""

from __future__ import annotations

from dataclasses import dataclass

from fairopt.data.grouped import GroupedData
from fairopt.data.types import Label
from fairopt.encoding.source import RowCounts, Source
from fairopt.lowrank.solution import CentredSolution


@dataclass(frozen=True, eq=False)
class Head:
    """The facts with which a report opens. It holds no rows.

    Attributes
    ----------
    line : the file, the target, the groups, and the numbers of rows and features.
    by_group : each group's counts of rows, if any were dropped or imputed.
    """

    line: str
    by_group: dict[Label, RowCounts]

    @classmethod
    def of(cls, data: GroupedData, solution: object = None) -> Head:
        """Describe the data, by their `source` if they were read from a table."""
        source: Source | None = data.source
        label_columns = [name for name in data.schema.label_names if isinstance(name, str)]
        target = ", ".join(data.target_names or ())
        rows = f"{data.n_rows:,} used"
        facts = {}
        if source is not None:
            facts["File"] = source.file
            label_columns, target = list(source.groups), source.target or ""
            label_columns += ["class"] if data.schema.split_classes is not None else []
            rows += f", {source.rows.dropped:,} dropped"
            if source.rows.imputed:
                rows += f", {source.rows.imputed:,} with a value imputed"
        facts["Target"] = None if isinstance(solution, CentredSolution) else target
        facts["Groups"] = f"{data.n_groups:,}"
        if label_columns:
            facts["Groups"] = f"{data.n_groups:,}, by {' and '.join(label_columns)}"
        facts["Rows"] = rows
        facts["Features"] = f"{data.n_features:,}"
        if source is not None:
            facts["Weights"] = source.weight
            facts["Left out"] = ", ".join(source.left_out)
        line = " ".join(f"{name}: {fact}." for name, fact in facts.items() if fact)
        incomplete = source is not None and (source.rows.dropped or source.rows.imputed)
        return cls(line, dict(source.by_group) if source is not None and incomplete else {})
