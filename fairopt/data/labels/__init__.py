"""From label columns to cells, which are disjoint, and groups, which are unions of cells."""

from fairopt.data.labels.cells import check_group_count, encode_cells, sort_keys
from fairopt.data.labels.columns import label_columns, split_labels
from fairopt.data.labels.display import label_text, reading_order
from fairopt.data.labels.groups import form_groups, label_of, warn_if_continuous

__all__ = [
    "check_group_count",
    "encode_cells",
    "form_groups",
    "label_columns",
    "label_of",
    "label_text",
    "reading_order",
    "sort_keys",
    "split_labels",
    "warn_if_continuous",
]
