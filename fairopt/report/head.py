"""The head of a report: where the rows came from, and which were dropped or imputed."""

from __future__ import annotations

from dataclasses import dataclass

from fairopt.data.grouped import GroupedData
from fairopt.data.types import Label
from fairopt.encoding.source import NO_LABEL, RowCounts, Source
from fairopt.grid import Grid, group_names, percent
from fairopt.optim.solution import Solution
from fairopt.report.describe import is_regression

#: Dropping this share of a group's rows may leave a sample that no longer stands for the group.
MUCH_DROPPED = 0.2


@dataclass(frozen=True, eq=False)
class Head:
    """What a report says of its data. It holds no rows."""

    line: str
    by_group: dict[Label, RowCounts]

    @classmethod
    def of(cls, data: GroupedData, solution: Solution) -> Head:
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
        facts["Target"] = target if is_regression(solution) else None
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

    @property
    def notes(self) -> list[str]:
        """A caution if dropping rows has thinned a group."""
        shares = {label: counts.share_dropped for label, counts in self.by_group.items()}
        thinned = [label for label, share in shares.items() if share >= MUCH_DROPPED]
        thinned = [label for label in thinned if not _is_unlabelled(label)]
        if not thinned:
            return []
        thinned.sort(key=lambda label: -shares[label])
        others = f", and at least {MUCH_DROPPED:.0%} of {group_names(thinned[1:])}"
        return [
            f"Dropping rows with missing values removed {percent(shares[thinned[0]])} of group "
            f"{group_names(thinned[:1])}{others if thinned[1:] else ''}. The figures describe "
            "only the rows that are left. --missing impute keeps rows that lack only features."
        ]

    def missing_values(self) -> list[Grid | str]:
        """The shares of each group's rows that were dropped or imputed, if any were."""
        if not self.by_group:
            return []
        counts = self.by_group.values()
        columns: dict[str, list[object]] = {"rows read": [each.read for each in counts]}
        if any(each.dropped for each in counts):
            columns["dropped"] = [percent(each.share_dropped) for each in counts]
        if any(each.imputed for each in counts):
            columns["imputed"] = [percent(each.share_imputed) for each in counts]
        return ["Rows with missing values:", Grid.by_group([*self.by_group], columns)]


def _is_unlabelled(label: Label) -> bool:
    """Rows that lack a label are always dropped, and belong to no group."""
    return NO_LABEL in (label if isinstance(label, tuple) else (label,))
