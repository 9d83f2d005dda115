"""The links that a table holds: a log with a row per packet, or a column for each link."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.axis import TimeAxis, direction_of
from relay_gym.scenario.measured.keys import ReplayKeys
from relay_gym.scenario.measured.names import (
    ROLES,
    ends,
    has_role,
    link_words,
    listed,
    matching,
    naming,
    quantity,
)
from relay_gym.scenario.measured.sources import read_table
from relay_gym.scenario.measured.table import Table
from relay_gym.scenario.measured.text import Expected
from relay_gym.scenario.measured.times import read_clock

_USER_ROLES = ("time", "from", "to", "value", "measured_at")
UNNAMED = "sensor"  # the one sender of a file that names none
_PLAINLY_CLOCKS = (ROLES["time"][0], "(seq|sequence)(no|nr|num|number)?|fcnt|ts|epoch|millis")
_MOST_CHANNELS = 128  # that are checked one by one
_LONG_COUNT = 8  # rows after which a rising column is no accident


class Series(NamedTuple):
    """Where one link's values stand in a table."""

    sender: str
    receiver: str | None  # None where the file does not say
    column: int
    rows: np.ndarray | slice = slice(None)


class Trace:
    """A file of measured links. `links` is how many the scenario needs, and `nodes` their ends' names."""

    def __init__(
        self,
        source: Any,
        keys: ReplayKeys,
        links: int = 0,
        nodes: tuple[str, ...] = (),
        key: str = "channel.file",
    ) -> None:
        self.keys, self._given = keys, keys.roles("channel", *_USER_ROLES)
        row_per_link = None if "value" in self._given else links
        picked = keys.columns if isinstance(keys.columns, list) else ()
        axis = naming(self._given.get("time")) + ROLES["time"]
        expected = Expected(
            keys.header, nodes, row_per_link, keys.gaps is not None, self._text_columns, picked, axis
        )
        table = read_table(source, key, expected, keys.variable)
        self.table = table.filtered(keys.where, "channel.where")
        self.roles = self._find_roles(links)
        self.is_log = "from" in self.roles or "to" in self.roles
        self.channel_columns = matching(self.table.names, ("channels?|chan|ch|freq(uency)?",))
        self._numbers: dict[int, np.ndarray] = {}
        self.series = self._from_log() if self.is_log else self._from_columns()

    @functools.cached_property
    def seconds(self) -> np.ndarray:
        """(rows,) from the earliest time; NaN for a row with none."""
        if self.keys.clock != "ignore" and "time" in self.roles:
            return self._axis.seconds
        if self.keys.clock != "ignore" and not (self.is_log and self.keys.step in (None, 1)):
            raise InputError(
                f"{self.table.source}: no column of times was found; "
                f"set channel.columns = {{time = ...}} to {self.table.choices()}"
            )
        self.table.note("is read without times, so each of a link's rows is a step")
        counts = np.full(len(self.table.lines), np.nan)
        for rows in self._rows_of_links():
            counts[rows] = np.arange(len(rows)) * (self.keys.step or 1)
        return counts

    def checked_seconds(self, links: Sequence[Series]) -> list[np.ndarray]:
        """The times of these links' values, for resampling."""
        if (timeless := np.isnan(self.seconds)).any() and "time" in self.roles:
            line = f"{self.table.line_word} {self.table.lines[timeless.argmax()]}"
            self.table.note(f"{timeless.sum():,} rows with no time were skipped, from {line} on")
        if self.keys.clock == "check" and "time" in self.roles:
            # A log may go through its times once for each radio channel.
            channel = np.zeros(len(timeless), dtype=int)
            if self.is_log and self.channel_columns:
                channel = self.table.labels(self.channel_columns[0])[0]
            runs = []
            for series in links if self.is_log else links[:1]:
                rows, values = np.arange(len(timeless))[series.rows], self.values(series)
                for each in np.unique(used := channel[rows])[:_MOST_CHANNELS]:
                    runs.append((rows[used == each], values[used == each]))
            self._axis.check(runs)
        return [self.seconds[series.rows] for series in links]

    @functools.cached_property
    def order(self) -> np.ndarray | slice:
        """The rows from first to last, where each is a step."""
        if self.keys.clock == "ignore" or "time" not in self.roles:
            return slice(None)
        try:
            axis = self._axis
        except InputError as error:
            if self.keys.time_format or "time" in self._given:
                raise
            self.table.notes.append(f"the rows are kept in the file's order. {error}")
            return slice(None)
        order = axis.order(trusted=self.keys.clock == "trust")
        intervals = np.diff(axis.seconds[order])
        intervals = intervals[~np.isnan(intervals)]
        if len(intervals) and (np.abs(intervals - (usual := np.median(intervals))) > usual / 2).any():
            self.table.note(
                "each row is taken as a step, but their times are uneven; "
                f"set channel.step, such as {usual or 1:.6g}, to resample and find the gaps"
            )
        return order

    def values(self, series: Series) -> np.ndarray:
        """A link's values in the file's unit, with NaN for a gap."""
        if series.column not in self._numbers:
            numbers = self.table.numbers(series.column)
            if self.keys.missing:
                numbers = np.where(np.isin(numbers, self.keys.missing), np.nan, numbers)
            self._numbers[series.column] = numbers
        return self._numbers[series.column][series.rows]

    def has_values(self, series: Series) -> bool:
        return not np.isnan(self.values(series)).all()

    def place(self, series: Series, index: int) -> str:
        """Where a link's value of this index stands, for messages."""
        return self.table.place(np.arange(len(self.table.lines))[series.rows][index], series.column)

    @functools.cached_property
    def _axis(self) -> TimeAxis:
        clock = read_clock(self.table, self.roles["time"], self.keys.time_format)
        return TimeAxis(self.table, self.roles["time"], clock, self._rows_of_links())

    def _rows_of_links(self) -> list[np.ndarray]:
        every = np.arange(len(self.table.lines))
        return [every[series.rows] for series in self.series] if self.is_log else [every]

    def _text_columns(self, names: list[str]) -> list[int]:
        """Nodes, and times in a format such as "%H%M", which must keep their zeros when rows are parsed."""
        heading = Table("the file", names, [], np.zeros(0))
        found = []
        is_log = "value" in self._given or matching(names, ROLES["value"])
        for role in ("from", "to", "time") if "%" in (self.keys.time_format or "") else ("from", "to"):
            if role in self._given:
                found.append(heading.find(self._given[role], f"channel.columns.{role}"))
            elif is_log or role == "time":
                found += matching(names, ROLES[role])
        return found

    def _find_roles(self, links: int) -> dict[str, int]:
        table = self.table
        roles, found = table.candidates(self._given, ROLES, "channel.columns")
        # In a table with a column per link, "sensor" or "tx" heads gains and not names.
        is_log = bool({"from", "to"} & set(roles)) or (
            found["from"]
            and ("value" in roles or found["value"] or found["to"])
            and not isinstance(self.keys.columns, list)
            and self._holds_names(found["from"][0])
        )
        for role in ("from", "to", "value", "measured_at") if is_log else ("measured_at",):
            if role not in roles and len(found[role]) > 1:
                raise InputError(
                    f"{table.source}: several columns may be `{role}`; "
                    f"set channel.columns = {{{role} = ...}} to {table.choices()}"
                )
            if found[role]:
                roles.setdefault(role, found[role][0])
        if is_log and "value" not in roles:
            raise InputError(
                f"{table.source}: no column of signal strengths was found; "
                f"set channel.columns = {{value = ...}} to {table.choices()}"
            )
        is_first_free = not any(table.names) and 0 not in roles.values() and "time" not in roles
        if is_log and is_first_free and self.keys.clock != "ignore":
            moves = np.ones(1) if table.is_text(0) else np.diff(table.numbers(0))
            if not direction_of(moves):
                raise InputError(
                    f"{table.place(0, 0)}: does not run like a time; set channel.columns = {{time = ...}} "
                    f'to {table.choices()}, or set channel.clock = "ignore" to make each row a step'
                )
            found["time"] = [0]
        clocks = [j for j in found["time"] + found["counter"] if is_log or self._is_clock(j)]
        if clocks := clocks or ([] if is_log else self._unnamed_clock(links)):
            roles.setdefault("time", clocks[0])
        return roles

    def _holds_names(self, column: int) -> bool:
        return not any(
            re.fullmatch(r"-\d+|-?\d*[.,]\d*[1-9].*", text) for text in self.table.labels(column)[1][:99]
        )

    def _is_clock(self, column: int) -> bool:
        """Named as a time or a counter. A later column must also run like one; "k" may be a link."""
        table = self.table
        if not has_role(table.names[column], "time", "counter"):
            return False
        if column == 0 or table.is_text(column) or matching([table.names[column]], _PLAINLY_CLOCKS):
            return True
        moves = np.diff(table.numbers(column))
        return not (moves < 0).any() or (len(moves) >= _LONG_COUNT and bool((moves < 0).all()))

    def _unnamed_clock(self, links: int) -> list[int]:
        """The first column, if it holds dates or counts the rows and no name says that it is a link."""
        table = self.table
        if len(table.columns) == 1:
            return []
        is_index = any(table.names) and re.fullmatch(
            r"(?i)(|t|k|time.*|step|index|sample)( \D+)?", table.names[0]
        )
        if is_index or not table.has_numbers(0):
            return [0]
        rises = np.diff(table.numbers(0)[:1000])
        if len(rises) >= _LONG_COUNT and (rises < 0).all():  # the newest row comes first
            rises = -rises
        even = len(rises) > 1 and rises[0] > 0 and np.allclose(rises, rises[0])
        if len(table.columns) == links + 1 or not links:
            return [0] if even or (len(rises) >= _LONG_COUNT and (rises > 0).all()) else []
        # With no column to spare, only a plain count beside real measurements is one.
        counts = len(rises) >= _LONG_COUNT and (rises == 1).all() and table.numbers(0)[0] in (0, 1)
        is_text_file = table.line_word == "line" and not table.names[0] and self.keys.columns is None
        return [0] if counts and is_text_file and np.ptp(np.diff(table.numbers(1)[:1000])) > 0 else []

    def _from_log(self) -> list[Series]:
        table = self.table
        if table.uneven:
            table.notes.append(table.uneven)
        sender, senders = np.zeros(len(table.lines), dtype=int), [UNNAMED]
        receiver, receivers = sender, list[Any]([None])
        if "from" in self.roles:
            sender, senders = table.labels(self.roles["from"])
        if "to" in self.roles:
            receiver, receivers = table.labels(self.roles["to"])
        rows = np.flatnonzero((sender >= 0) & (receiver >= 0))
        if not len(rows):
            raise InputError(
                f"{table.source}: no row names both its sender and its receiver; check `columns`"
            )
        if skipped := len(sender) - len(rows):
            table.note(f"{skipped} rows with no sender or receiver were skipped")
        pair = (sender * len(receivers) + receiver)[rows]
        order = np.argsort(pair, kind="stable")
        groups = np.split(rows[order], 1 + np.flatnonzero(np.diff(pair[order])))
        value = self.roles["value"]
        return [
            Series(senders[sender[each[0]]], receivers[receiver[each[0]]], value, each) for each in groups
        ]

    def _from_columns(self) -> list[Series]:
        table = self.table
        if table.uneven:
            raise InputError(f"{table.uneven}; give every row a cell for each column, empty for a gap")
        if isinstance(self.keys.columns, list):
            columns = [table.find(name, "channel.columns") for name in self.keys.columns]
        elif "value" in self.roles:
            sender, receiver = ends(table.names[self.roles["value"]])
            return [Series(sender or UNNAMED, receiver, self.roles["value"])]
        else:
            taken = {*self.roles.values(), *(table.find(name, "channel.where") for name in self.keys.where)}
            columns = [
                j
                for j in range(len(table.columns))
                if j not in taken and not self._is_clock(j) and table.has_numbers(j)
            ]
            columns = self._one_quantity(columns)
        return [Series(*ends(table.names[j]), j) for j in columns]

    def _one_quantity(self, columns: list[int]) -> list[int]:
        """Where links have both a received power and an SNR, only the columns that are in `unit`."""
        names, wanted = self.table.names, "db" if self.keys.unit == "db" else "dbm"
        links = {link_words(names[j]) for j in columns if quantity(names[j]) == wanted} - {()}
        others = [j for j in columns if quantity(names[j]) not in (None, wanted)]
        if not any(link_words(names[j]) in links for j in others):
            return columns
        kind = 'SNRs, which unit = "dB"' if wanted == "dbm" else 'received powers, which unit = "dBm"'
        self.table.note(f"{listed([names[j] for j in others], 2)} are left out as {kind} reads instead")
        return [j for j in columns if j not in others]
