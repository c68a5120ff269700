"""Dates and times as people write them.

Only 01/02/2024 and its like can be read in two ways. For those the caller gives the `order`, which
other cells of the column may have settled.
"""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa

from fairopt.data.types import Array
from fairopt.tables.cells import Cells, as_text, spellings, tidy, to_numpy
from fairopt.tables.numbers import Numbers, missing_numbers

DateOrder: TypeAlias = Literal["day first", "month first"] | None

ORDERS: tuple[DateOrder, ...] = (None, "day first", "month first")
EPOCH = datetime(1970, 1, 1)
SECONDS_A_DAY = 86_400
MICROSECONDS_A_DAY = SECONDS_A_DAY * 1e6
LONGEST_DATE = 60  # characters
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTHS = {
    name[:letters]: number
    for number, name in enumerate(MONTH_NAMES, 1)
    for letters in (3, 4, len(name))
}

_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH, _MONTH_NAME = r"(?P<month>\d\d?)", r"(?P<name>[a-z]{3,9})\.?"
_TIME = (
    r"(?:,?[ t](?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? ")
FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
        rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}{_TIME}",
        rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}{_TIME}",
        rf"{_DAY}\.?[- ]?{_MONTH_NAME},?[- ]?{_YEAR}{_TIME}",
        rf"{_MONTH_NAME} {_DAY},? {_YEAR}{_TIME}",
        rf"{_YEAR}-(?P<month>\d\d)",  # a month or a quarter counts as its first day
        rf"{_YEAR}-?q(?P<quarter>[1-4])",
    )
]


def parse_date(text: str, order: DateOrder = None) -> datetime | None:
    """The moment that the text names, in UTC if it has a time zone. None if it names none."""
    if len(text) > LONGEST_DATE:
        return None
    text = WEEKDAY.sub("", tidy(text).lower())
    match = next(filter(None, (form.fullmatch(text) for form in FORMS)), None)
    if match is None:
        return None
    fields = {name: value for name, value in match.groupdict().items() if value}
    try:
        month, day = _month_and_day(fields, order)
        moment = datetime.fromisoformat(f"{fields['year']}-{month:02}-{day:02}T{_time(fields)}")
        return moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def _month_and_day(fields: dict[str, str], order: DateOrder) -> tuple[int, int]:
    if "quarter" in fields:
        return 3 * int(fields["quarter"]) - 2, 1
    if "first" in fields:
        first, second = int(fields["first"]), int(fields["second"])
        if order is None and first != second:
            raise ValueError("the order of day and month is not known")
        return (second, first) if order == "day first" else (first, second)
    month = MONTHS.get(fields["name"], 0) if "name" in fields else int(fields["month"])
    return month, int(fields.get("day", 1))


def _time(fields: dict[str, str]) -> str:
    hour = int(fields.get("hour", 0))
    if "half" in fields:
        hour = hour % 12 + (12 if fields["half"] == "pm" else 0)
    zone = fields.get("zone", "")
    return f"{hour:02}{fields.get('rest', ':00')}{'Z' if zone in ('z', 'utc', 'gmt') else zone}"


def date_text(moment: datetime) -> str:
    """The one spelling of a moment: ISO 8601, without the time if that is a plain midnight."""
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def date_orders(texts: Cells) -> frozenset[DateOrder]:
    """The orders under which every text is a date. None is among them if no order is needed."""
    orders = set(ORDERS)
    if _iso_days(texts) is not None:
        return frozenset(orders)
    for cell in texts:
        text = cell.as_py()
        if parse_date(text) is None:
            orders = {order for order in orders if order and parse_date(text, order)}
        if not orders:
            break
    return frozenset(orders)


def settled_order(orders: frozenset[DateOrder]) -> DateOrder:
    """The order, if only one is possible."""
    return next(iter(orders)) if len(orders) == 1 else None


def _iso_days(text: Cells) -> Array | None:
    """The quick way to `read_days`, if every cell is null or in ISO 8601."""
    for zone in (None, "UTC"):
        try:
            text.drop_null()[:1].cast(pa.timestamp("us", zone))  # Arrow is slow to fail on many
            moments = text.cast(pa.timestamp("us", zone))
        except pa.ArrowInvalid:
            continue
        return to_numpy(moments.cast(pa.int64())) / MICROSECONDS_A_DAY
    return None


def read_days(cells: Cells, order: DateOrder = None) -> Numbers:
    """Dates as days since 1970-01-01. A time without a zone is taken as UTC."""
    present = ~missing_numbers(cells)
    text = as_text(cells).filter(present)
    days = _iso_days(text)
    if days is None:
        written, indices = spellings(text)
        days = np.array([_days(parse_date(each, order)) for each in written])[indices]
    values = np.full(len(cells), np.nan)
    values[present] = days
    return Numbers(values, present & np.isnan(values))


def _days(moment: datetime | None) -> float:
    return np.nan if moment is None else (moment.replace(tzinfo=None) - EPOCH) / timedelta(days=1)
