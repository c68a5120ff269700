"""Data sets that come with scikit-learn, so need no download."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fairopt.data.grouped import GroupedData


def load_diabetes() -> GroupedData:
    """Disease progression in 442 patients (Efron et al., 2004), by sex and age band.

    Sex and age are not among the features.
    """
    from sklearn import datasets

    raw = datasets.load_diabetes(scaled=False)
    sex = [f"sex {code:.0f}" for code in raw.data[:, 1]]
    age = np.array(["<40", "40-59", "60+"])[np.searchsorted([40, 60], raw.data[:, 0], "right")]
    labels = {"sex": sex, "age": age}
    return GroupedData(raw.data[:, 2:], raw.target, labels, feature_names=raw.feature_names[2:])


def load_digits() -> GroupedData:
    """1,797 handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak, 1998), by digit."""
    from sklearn import datasets

    raw = datasets.load_digits()
    return GroupedData(raw.data, groups=raw.target, feature_names=raw.feature_names)


BUILTIN: dict[str, Callable[[], GroupedData]] = {"diabetes": load_diabetes, "digits": load_digits}
