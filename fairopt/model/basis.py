"""The columns of an additive model: a term for each of the table's columns, and pairs of them.

A basis maps the features X to more columns Z, in which the model is linear. So an additive model is
an ordinary regression on Z, and a term's effect is its own columns times their coefficients.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from fairopt.data.arrays import side_by_side, to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, with_features
from fairopt.data.plain import plain, read_number
from fairopt.data.sources import InMemory, Partitions, flat_map
from fairopt.data.sources.local import Recomputed, Streamed
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array, Matrix

#: Rows are expanded so many at a time, and at most so many numbers of Z.
RUN_ROWS = 6000
RUN_NUMBERS = 2**20
#: A Z of more numbers is not kept, but made again in each pass, in blocks of one such run.
MAX_KEPT = 2**25
#: The most of those blocks that are in work at once.
STREAMS = 4
#: A curve is drawn at its knots, and at so many even steps.
GRID_POINTS = 64


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One of the table's columns, which is `span` columns of X and `width` columns of Z."""

    kind: ClassVar[str]
    name: str

    @property
    @abstractmethod
    def span(self) -> int:
        """The number of its columns in X."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of its columns in Z."""

    @abstractmethod
    def expand(self, X: Matrix) -> Array:
        """From its columns of X, (rows, span), to those of Z, transposed: (width, rows)."""

    @abstractmethod
    def grid(self) -> Matrix:
        """Rows of its columns of X, at which to show its effect."""

    @classmethod
    @abstractmethod
    def from_json(cls, item: Mapping[str, Any]) -> Self:
        """The term that `to_json` wrote. Damage raises KeyError, TypeError or ValueError."""

    def to_json(self) -> dict[str, Any]:
        """The kind and the attributes, as plain values."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return plain({"kind": self.kind, **values})


@dataclass(frozen=True, eq=False)
class Curve(Term):
    """A number x. Its columns are a straight line, waves, steps, and a flag for a missing value.

    Attributes
    ----------
    center, scale : the line is ``(x - center) / scale``.
    knots, positions : x has a position t from -1 to 1, by interpolation between these. The first
        and the last knot are the training range.
    n_waves : wave k is the Chebyshev polynomial ``cos(k * arccos(t))``, for k from 1 to this.
    steps : each is 1 where x is above this value.
    flat : whether x is cut off at the training range for the line, as it is for the waves.
    imputed : what a missing x was read as. X then has a second column, which flags those rows.
    """

    kind = "number"
    center: float
    scale: float
    knots: Array
    positions: Array
    n_waves: int
    steps: Array
    flat: bool
    imputed: float | None

    @property
    def span(self) -> int:
        return 1 if self.imputed is None else 2

    @property
    def width(self) -> int:
        return self.span + self.n_waves + len(self.steps)

    def expand(self, X: Matrix) -> Array:
        x, *flag = np.ascontiguousarray(to_dense(X).T, float)
        Z = np.empty((self.width, len(x)))
        Z[0] = np.clip(x, self.knots[0], self.knots[-1]) if self.flat else x
        Z[0] -= self.center
        Z[0] /= self.scale
        if self.n_waves:
            Z[1] = np.interp(x, self.knots, self.positions)
            twice = 2 * Z[1]
            for k in range(2, 1 + self.n_waves):
                np.multiply(twice, Z[k - 1], out=Z[k])
                Z[k] -= Z[k - 2] if k > 2 else 1
        for row, column in enumerate([*(x > step for step in self.steps), *flag], 1 + self.n_waves):
            Z[row] = column
        return Z

    def grid(self) -> Array:
        """Values across the training range, with one on each side of each step. Then any gap."""
        x = self.knots
        if len(x) > 2:
            even = np.linspace(x[0], x[-1], GRID_POINTS)
            x = np.unique(np.concatenate([x, even, self.steps, np.nextafter(self.steps, np.inf)]))
        if self.imputed is None:
            return x[:, None]
        return np.vstack([np.column_stack([x, np.zeros(len(x))]), [self.imputed, 1]])

    @classmethod
    def from_json(cls, item: Mapping[str, Any]) -> Self:
        knots, positions = _numbers(item["knots"]), _numbers(item["positions"])
        if not 0 < len(knots) == len(positions) or (np.diff(knots) <= 0).any():
            raise ValueError("a curve needs rising knots, and a position for each")
        if read_number(item["scale"]) <= 0:
            raise ValueError("a scale must be positive")
        return cls(
            name=str(item["name"]),
            center=read_number(item["center"]),
            scale=read_number(item["scale"]),
            knots=knots,
            positions=positions,
            n_waves=_count(item["n_waves"]),
            steps=_numbers(item["steps"]),
            flat=bool(item["flat"]),
            imputed=None if item["imputed"] is None else read_number(item["imputed"]),
        )


@dataclass(frozen=True, eq=False)
class Levels(Term):
    """A category. Its columns are the indicators of its levels.

    Attributes
    ----------
    n_levels : their number.
    loadings : for a category with too many levels for a column each, a number for each level.
        The one column is then that of the row's level.
    """

    kind = "category"
    n_levels: int
    loadings: Array | None = None

    @property
    def span(self) -> int:
        return self.n_levels

    @property
    def width(self) -> int:
        return self.n_levels if self.loadings is None else 1

    def expand(self, X: Matrix) -> Array:
        return to_dense(X).T if self.loadings is None else (X @ self.loadings)[None]

    def grid(self) -> Matrix:
        """Each level in turn."""
        return sparse.eye_array(self.n_levels, format="csr")

    @classmethod
    def from_json(cls, item: Mapping[str, Any]) -> Self:
        n_levels = _count(item["n_levels"])
        loadings = None if item["loadings"] is None else _numbers(item["loadings"])
        if loadings is not None and len(loadings) != n_levels:
            raise ValueError("each level needs a loading")
        return cls(str(item["name"]), n_levels, loadings)


@dataclass(frozen=True, eq=False)
class Factor:
    """A term's effect in a first fit: ``coef @ columns - mean``, cut off at ±`limit`."""

    term: int
    coef: Array
    mean: float
    limit: float


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns of Z: those of each term in turn, and then the product of each two factors."""

    terms: tuple[Term, ...]
    factors: tuple[Factor, ...] = ()

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns of X."""
        return side_by_side([term.span for term in self.terms])

    @cached_property
    def slices(self) -> list[slice]:
        """The columns of Z for each term, and then for each pair."""
        return side_by_side([term.width for term in self.terms] + [1] * len(self.pairs))

    @property
    def curves(self) -> dict[int, Curve]:
        """The terms of numbers, by position."""
        return {index: term for index, term in enumerate(self.terms) if isinstance(term, Curve)}

    @property
    def pairs(self) -> list[tuple[Factor, Factor]]:
        """The factors of each product."""
        return [*itertools.combinations(self.factors, 2)]

    @property
    def names(self) -> list[str]:
        """The name of each term, and then of each pair."""
        names = [term.name for term in self.terms]
        return names + [f"{names[a.term]} × {names[b.term]}" for a, b in self.pairs]

    @property
    def span(self) -> int:
        """The number of columns of X."""
        return sum(term.span for term in self.terms)

    @property
    def width(self) -> int:
        """The number of columns of Z."""
        return self.slices[-1].stop if self.slices else 0

    def expand(self, X: Matrix) -> Array:
        """Z, for rows of X."""
        return self.apply(X, self.width, np.transpose)

    def product(self, X: Matrix, coef: Array) -> Array:
        """``Z @ coef``, for rows of X."""
        return self.apply(X, 1, lambda transposed: (coef @ transposed)[:, None])[:, 0]

    def apply(self, X: Matrix, width: int, function: Callable[[Array], Array]) -> Array:
        """A function of Z's transpose with `width` numbers a row, without forming all of Z."""
        result = np.empty((X.shape[0], width))
        step = self._run_rows

        def fill(start: int) -> None:
            result[start : start + step] = function(self._transposed(X[start : start + step]))

        parallel_map(fill, range(0, len(result), step))
        return result

    def expand_data(self, data: GroupedData) -> GroupedData:
        """The same rows and groups, with Z for the features. A large Z is never held whole."""
        rows: Partitions[Block]
        pieces = partial(_pieces, self._run_rows)
        if data.rows.why_not_local:
            rows = data.rows.map(pieces).map(self._expand_block)
        elif data.n_rows * self.width <= MAX_KEPT:
            rows = InMemory([*flat_map(self._expand_block, data.rows.local())])
        else:
            blocks = [block for block in flat_map(pieces, data.rows.local()) if block.cells]
            shares = [blocks[first::STREAMS] for first in range(min(STREAMS, len(blocks)))]
            streams = [Streamed(partial(iter, share)) for share in shares]
            rows = Recomputed(streams).map(self._expand_block)
        return with_features(data, rows)

    def with_terms(self, changed: Mapping[int, Term]) -> Basis:
        """The basis with other terms at some positions. It may not have factors yet."""
        assert not self.factors
        return Basis(tuple(changed.get(index, term) for index, term in enumerate(self.terms)))

    def to_json(self) -> dict[str, Any]:
        """The terms and the factors, as plain values."""
        factors = [plain(vars(each)) for each in self.factors]
        return {"terms": [term.to_json() for term in self.terms], "factors": factors}

    @classmethod
    def from_json(cls, item: Mapping[str, Any]) -> Self:
        """The basis that `to_json` wrote. Damage raises KeyError, TypeError or ValueError."""
        kinds: dict[str, type[Term]] = {Curve.kind: Curve, Levels.kind: Levels}
        terms = tuple(kinds[each["kind"]].from_json(each) for each in item["terms"])
        factors = tuple(
            Factor(
                _count(f["term"]),
                _numbers(f["coef"]),
                read_number(f["mean"]),
                read_number(f["limit"]),
            )
            for f in item["factors"]
        )
        if any(f.term >= len(terms) or len(f.coef) != terms[f.term].width for f in factors):
            raise ValueError("a factor needs a term, and a coefficient for each of its columns")
        return cls(terms, factors)

    @property
    def _run_rows(self) -> int:
        return min(RUN_ROWS, 1 + RUN_NUMBERS // max(self.width, 1))

    def _transposed(self, X: Matrix) -> Array:
        X = X.tocsc() if sparse.issparse(X) else X
        Z = np.empty((self.width, X.shape[0]))
        for term, span, columns in zip(self.terms, self.spans, self.slices, strict=False):
            Z[columns] = term.expand(X[:, span])
        if self.factors:
            factors = [
                np.clip(f.coef @ Z[self.slices[f.term]] - f.mean, -f.limit, f.limit)
                for f in self.factors
            ]
            first = self.slices[len(self.terms)].start
            for row, (a, b) in enumerate(itertools.combinations(factors, 2), first):
                np.multiply(a, b, out=Z[row])
        return Z

    def _expand_block(self, block: Block) -> list[Block]:
        with np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
            return [block.with_features(self.expand(block.X))]


def _pieces(n_rows: int, block: Block) -> list[Block]:
    """A block cut into runs of rows, which share its arrays."""
    return [*_cut(n_rows, block)] if len(block.Y) > n_rows else [block]


def _cut(n_rows: int, block: Block) -> Iterator[Block]:
    for start in range(0, len(block.Y), n_rows):
        run = slice(start, start + n_rows)
        cells = {
            key: rows[slice(*np.searchsorted(rows, [start, run.stop]))] - start
            for key, rows in block.cells.items()
        }
        yield Block(
            block.schema,
            block.X[run],
            block.Y[run],
            None if block.weights is None else block.weights[run],
            {key: rows for key, rows in cells.items() if len(rows)},
            block.first_row + start,
        )


def _numbers(values: Any) -> Array:
    return np.array([*map(read_number, values)], float)


def _count(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ValueError(f"{value!r} is not a count")
    return value
