"""The one check of a table's times, whatever its layout: wraps, restarts, stray rows and the rows' order.

What has one meaning is read so, with a note. The rest is refused with its line, unless `clock` settles it.
"""

from collections.abc import Sequence

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.measured.table import Table
from relay_gym.scenario.measured.times import Clock

_IN_ORDER = 0.75  # of a link's moves in time go one way if its rows are in order; half do if it is shuffled
_LOST_AT_WRAP = 16  # usual intervals; a counter that skips more than that as it falls back has restarted
_CLASHES = 3  # rows after a jump back that make it a restart; fewer were only written late
_STRAY_SHARE = 0.05  # of the times, at either end
_STRAY_HOLE = 30  # times the longest interval among the other rows
_HUGE_HOLE = 100  # times the length of all the rest
_TRUST = 'set channel.clock = "trust" to take the times as they stand'
_IGNORE = 'set channel.clock = "ignore" to make each row a step'


class TimeAxis:
    """`links` holds each link's rows, in the file's order. `seconds` is (rows,), NaN for a row with none."""

    def __init__(self, table: Table, column: int, clock: Clock, links: Sequence[np.ndarray]) -> None:
        self.table, self.column, self.cycle = table, column, clock.cycle
        self.seconds = clock.seconds.copy()
        if clock.cycle:
            self._unwrap([rows for each in links if len(rows := self._timed(each))], clock)
        self.seconds -= np.nanmin(self.seconds)

    def check(self, links: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """Before these links, each as its rows and their values, are resampled."""
        if stray := self._stray():
            raise InputError(f"{stray}; correct or remove that row, or {_TRUST}")
        for rows, values in links:
            if problem := self._restart(rows, values) or self._unknown_cycles(rows):
                raise InputError(f"{problem}; {_IGNORE}, or {_TRUST}")
        times = np.unique(self.seconds[~np.isnan(self.seconds)])
        holes = np.diff(times)
        if len(holes) > 1 and holes.max() > max(_STRAY_SHARE * times[-1], _STRAY_HOLE * np.median(holes)):
            self.table.notes.append(
                f"{self._place(times[holes.argmax() + 1])}: follows {holes.max():,.10g} s with no row, "
                f"which makes {holes.max() / times[-1]:.0%} of all steps gaps"
            )

    def order(self, *, trusted: bool) -> np.ndarray | slice:
        """The rows from first to last, where each is a step."""
        rows, notes = np.arange(len(self.seconds)), self.table.notes
        timed = self._timed(rows)
        moves = np.diff(self.seconds[timed])
        stray = None if trusted else self._stray()
        if not (moves < 0).any():
            notes += [f"{stray}; it is a step like any other"] if stray else []
            return slice(None)
        direction = direction_of(moves)
        if stray:
            raise InputError(f"{stray}; correct or remove that row, or {_IGNORE}")
        if not trusted and (problem := self._restart(rows, values=rows) or self._unknown_cycles(rows)):
            if direction <= 0:
                raise InputError(f"{problem}; {_IGNORE}, or {_TRUST}")
            notes.append(f"{problem}; the rows are kept in the file's order")
            return slice(None)
        if not direction and 2 * len(np.unique(self.seconds)) <= len(rows):
            notes.append(f"{self.table.place(0, self.column)}: its times repeat, so the file's order is kept")
            return slice(None)
        if len(timed) < len(rows):
            place = self.table.place(int(np.isnan(self.seconds).argmax()), self.column)
            raise InputError(f"{place}: has no time, and the rows are out of order; add it, or {_IGNORE}")
        place = self.table.place(int((moves < 0).argmax()) + 1, self.column)
        notes.append(f"{place}: is earlier than the one before, so all are sorted by time; else {_IGNORE}")
        rows = rows[:: direction or 1]
        return rows[np.argsort(self.seconds[rows], kind="stable")]

    def _timed(self, rows: np.ndarray) -> np.ndarray:
        return rows[~np.isnan(self.seconds[rows])]

    def _place(self, time: float) -> str:
        return self.table.place(int((self.seconds == time).argmax()), self.column)

    def _unwrap(self, links: list[np.ndarray], clock: Clock) -> None:
        """Count the cycles of a counter that overflows, or of times with no date."""
        times, cycle = self.seconds, clock.cycle
        turns = [_turns(times[rows], clock) for rows in links]
        if not any(each.any() for each in turns):
            return
        first = min(
            rows[each.astype(bool).argmax()] for rows, each in zip(links, turns, strict=True) if each.any()
        )
        self.table.notes.append(
            f"{self.table.place(first, self.column)}: starts again after {cycle:,.10g}, and is counted on"
        )
        last_row = np.full(len(times), -1)  # of the link that each row belongs to
        ordered = sorted(zip(links, turns, strict=True), key=lambda link: link[0][0])
        for rows, turn in ordered:
            times[rows] += cycle * turn
            # A link starts near a row of the links that are under way, or else near the file's first row.
            under_way = np.flatnonzero(last_row[: rows[0]] > rows[0])
            near = times[under_way[-1] if len(under_way) else ordered[0][0][0]]
            times[rows] += cycle * np.rint((near - times[rows[0]]) / cycle)
            last_row[rows] = rows[-1]

    def _stray(self) -> str | None:
        """A few times far from all others, or a hole that dwarfs the log, as when a clock is first set."""
        times = np.unique(self.seconds[~np.isnan(self.seconds)])
        holes, few = np.diff(times), max(1, int(_STRAY_SHARE * len(times)))
        if len(holes) > 1 and holes.max() > _HUGE_HOLE * (times[-1] - holes.max()):
            hole = int(holes.argmax())
        elif len(inner := holes[few:-few]):
            hole = max([*range(few), *range(len(holes) - few, len(holes))], key=holes.__getitem__)
            far = min(_STRAY_HOLE * inner.max(), max(inner.sum(), _STRAY_HOLE * np.median(inner)))
            if holes[hole] <= max(far, _STRAY_SHARE * inner.sum()):
                return None
        else:
            return None
        is_early = 2 * hole < len(holes)
        return (
            f"{self._place(times[hole if is_early else hole + 1])}: its time is {holes[hole]:,.10g} s "
            f"{'before' if is_early else 'after'} the rest of the log"
        )

    def _restart(self, rows: np.ndarray, values: np.ndarray) -> str | None:
        """Where a link in order goes back to times with other values, or to long before its start."""
        known = ~np.isnan(self.seconds[rows])
        rows, values = rows[known], values[known]
        moves = np.diff(self.seconds[rows])
        if not (direction := direction_of(moves)):
            return None
        moved = np.append(True, moves != 0)
        rows, values = rows[moved], values[moved]
        times = direction * self.seconds[rows]
        behind = np.append(False, times[1:] <= np.maximum.accumulate(times)[:-1])
        if not behind.any():
            return None
        covered, usual = times[~behind], np.median(np.abs(moves[moves != 0]))
        nearest = np.searchsorted((covered[1:] + covered[:-1]) / 2, times)
        distance = np.abs(times - covered[nearest]) / usual
        # Rows at random times often fall near others, so only nearly the same time counts in full.
        clashes = np.select([distance < 0.1, distance <= 0.5], [1, 0.2])
        clashes *= behind & (values != values[~behind][nearest])
        before = times < times[0]
        if before.any() and times[0] - times[before].max() > _STRAY_HOLE * usual:
            clashes[before] = 1
        run = np.cumsum(~behind)
        counts = np.bincount(run, clashes)
        if not (restarts := counts >= min(_CLASHES, len(times) / 3)).any():
            return None
        i = int((run == restarts.argmax()).argmax()) + 1
        return (
            f"{self.table.place(rows[i], self.column)}: the time jumps by "
            f"{direction * (times[i] - times[i - 1]):,.6g} s, as at a restart or a clock change"
        )

    def _unknown_cycles(self, rows: np.ndarray) -> str | None:
        """Rows in no order cannot be sorted by times that may have started again."""
        rows = self._timed(rows)
        moves, times = np.diff(self.seconds[rows]), np.unique(self.seconds[rows])
        if not self.cycle or not (moves < 0).any() or direction_of(moves):
            return None
        if np.diff(times).max() < self.cycle - (times[-1] - times[0]):
            return None
        place = self.table.place(rows[(moves < 0).argmax() + 1], self.column)
        return f"{place}: is out of order, among times that start again after {self.cycle:,.10g}"


def direction_of(moves: np.ndarray) -> int:
    """1 for rows from the oldest to the newest, -1 for the reverse, and 0 for rows in no order."""
    forward, backward = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
    in_order = max(forward, backward) >= _IN_ORDER * (forward + backward)
    return int(np.sign(forward - backward)) if in_order else 0


def _turns(times: np.ndarray, clock: Clock) -> np.ndarray:
    """How many cycles have passed at each of a link's times since its first."""
    moves = np.diff(times)
    wraps = -np.rint(moves / clock.cycle)
    shortest = moves + clock.cycle * wraps
    if not wraps.any() or not (direction := direction_of(shortest)):
        return np.zeros(len(times))
    is_short = np.abs(shortest) <= min(
        _LOST_AT_WRAP * np.median(np.abs(shortest[shortest != 0])), clock.cycle / 4
    )
    is_wrap = is_short | ((wraps == direction) & (not clock.is_counter))
    return np.append(0, np.cumsum(wraps * is_wrap))
