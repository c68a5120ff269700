"""Which group is the worst under each fit, and which pays most for the change, in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fairopt.data.types import Array, Label
from fairopt.grid import figure, group_name

#: Losses closer than this share of the largest are equal. A min-max fit levels several groups, but
#: only to the solver's tolerance.
TIE = 5e-4


def who_is_affected(
    sizes: Mapping[Label, float], ordinary: Sequence[float], fair: Sequence[float]
) -> str:
    """Name the worst groups with their sizes, since a gain that rests on few rows is fragile."""
    before, after = np.array(ordinary), np.array(fair)
    tie = TIE * np.abs([before, after]).max()
    labels = [*sizes]

    def worst_of(losses: Array) -> str:
        tied = np.flatnonzero(losses >= losses.max() - tie)
        if len(tied) > 1:
            return f"a tie of {len(tied):,} groups"
        label = labels[tied[0]]
        return f"group {group_name(label)}, of size {figure(sizes[label])}"

    first, second = worst_of(before), worst_of(after)
    sentence = f"The worst under the ordinary fit is {first}. Under the fair fit it is {second}."
    if first == second:
        sentence = f"The worst under both fits is {first}."
    payer = int(np.argmax(after - before))
    if after[payer] - before[payer] <= tie:
        return sentence
    return (
        f"{sentence} Group {group_name(labels[payer])} pays most: its loss rises from "
        f"{figure(before[payer])} to {figure(after[payer])}."
    )
