"""From a command's options to the data that they name."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from fairopt.cli.progress import working
from fairopt.data.grouped import GroupedData
from fairopt.data.sources.distributed import require_dask
from fairopt.encoding.reading import load_data
from fairopt.encoding.roles import Roles, split_columns
from fairopt.errors import InputError

CONNECT_SECONDS = 10


def take_fields(record: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Remove from a command's settings those that are fields of a dataclass, and return them."""
    names = [field.name for field in dataclasses.fields(record)]
    return {name: settings.pop(name) for name in names if name in settings}


def cluster(address: str | None) -> AbstractContextManager[Any]:
    """A client of the Dask scheduler at this address, if one is given."""
    if address is None:
        return nullcontext()
    require_dask()
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def read_table(
    file: str, roles: dict[str, Any], keep_rows: bool, on_dask: bool = False
) -> GroupedData:
    """Read a table under a progress bar. `keep_rows` holds a long one in memory, if it fits."""
    with working("reading") as bar:
        return load_data(
            file, Roles(**roles), keep_rows=keep_rows, on_dask=on_dask, progress=bar.reading
        )


def feature_names(texts: Sequence[str], data: GroupedData) -> list[str]:
    """The features that an option names. A text column stands for all its indicators."""
    meanings = {name: [name] for name in data.encoding.names}
    meanings |= {feature.column: feature.names for feature in data.encoding.features}
    return [name for found in split_columns(texts, [*meanings]) for name in meanings[found]]
