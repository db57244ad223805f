"""The step of a series, learnt from its stamps: what a lag of one goes back by."""

from typing import Literal

import numpy as np
import polars as pl
from pydantic import BaseModel

from taubands.errors import InputError, Notice
from taubands.tables.zones import instants, local_clock
from taubands.wording import counted, quoted

StepKind = Literal["number", "fraction", "day", "business day", "month", "elapsed", "clock"]
TIME_COLUMN = "/time/column"

_DAY = 86_400_000_000  # microseconds
_SHORTEST_MONTH = 25  # days, from one month's last working day to the next's
_SLACK = 0.05  # of a step, for stamps such as 2001.083


class Step(BaseModel):
    """One step is `size` ticks.

    A tick is a whole number, a day, a business day or a month; a microsecond that has `elapsed`, or that the
    `clock` shows; or for a `fraction`, `width` counted from `origin`.
    """

    kind: StepKind
    size: int = 1
    width: float = 1.0
    origin: float = 0.0

    def ticks(self, stamps: pl.Series) -> tuple[np.ndarray, np.ndarray]:
        """Each stamp's tick, and whether it has one. No stamp may be missing."""
        valid = np.ones(len(stamps), dtype=bool)
        if self.kind == "number" and stamps.dtype.is_integer():
            return stamps.cast(pl.Int64, wrap_numerical=True).to_numpy(), valid
        if self.kind in ("number", "fraction"):
            places = (stamps.cast(pl.Float64).to_numpy() - self.origin) / self.width
            places = np.where(np.abs(places) < 2**62, places, 0.5)
            return np.rint(places).astype(np.int64), np.abs(places - np.rint(places)) <= _SLACK
        micros = _microseconds(instants(stamps) if self.kind == "elapsed" else local_clock(stamps))
        if self.kind in ("elapsed", "clock"):
            return micros, valid
        days = micros // _DAY
        if self.kind == "business day":
            weeks, weekdays = np.divmod(days + 3, 7)
            return 5 * weeks + weekdays, weekdays < 5
        if self.kind == "month":
            return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64), valid
        return days, valid

    def __str__(self) -> str:
        if self.kind in ("number", "fraction"):
            return f"{self.size * self.width:.6g}"
        if self.kind not in ("elapsed", "clock"):
            return counted(self.size, self.kind)
        for unit, length in (("hour", _DAY // 24), ("minute", _DAY // 1440)):
            if not self.size % length:
                return counted(self.size // length, unit)
        return f"{self.size / 1e6:g} s"


def _microseconds(times: pl.Series) -> np.ndarray:
    return times.cast(pl.Datetime("us")).to_physical().to_numpy()


class _Series:
    """Stamps in the order of their units and times."""

    def __init__(self, stamps: pl.Series, units: np.ndarray) -> None:
        order = np.lexsort((stamps.to_physical().to_numpy(), units))
        self.stamps = stamps.gather(order)
        self._follows = np.diff(units[order]) == 0

    def differences(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.diff(values)[self._follows])

    def gaps(self, step: Step) -> np.ndarray:
        """The ticks between neighbours within a unit."""
        return self.differences(step.ticks(self.stamps)[0])

    def step(self, kind: StepKind) -> Step:
        """The longest step of this kind that divides every gap."""
        return Step(kind=kind, size=int(np.gcd.reduce(self.gaps(Step(kind=kind)))) or 1)


def learn_step(stamps: pl.Series, units: np.ndarray, name: str) -> tuple[Step, list[Notice]]:
    """`stamps` are all present, and differ within each of the numbered `units`."""
    series = _Series(stamps, units)
    if not len(series.differences(units)):
        message = f"No unit has two values of {quoted(name)}, so there is nothing to take a lag from."
        raise InputError(message, "irregular_time", TIME_COLUMN)
    step = _of_times(series) if stamps.dtype.is_temporal() else _of_numbers(series, name)
    gaps = series.gaps(step)
    n_single = int(np.count_nonzero(gaps == step.size))
    is_unfounded = not n_single and step.kind in ("elapsed", "clock")
    if is_unfounded or not gaps.all() or not step.ticks(stamps)[1].all():
        raise _irregular(name)
    if 2 * n_single >= len(gaps):
        return step, []
    message = (
        f"Lags count steps of {step}, the longest that fits every value of {quoted(name)}, but only "
        f"{n_single:,} of {counted(len(gaps), 'gap')} between rows are that short. Look for a stray stamp."
    )
    return step, [Notice(code="uneven_time", message=message)]


def _irregular(name: str) -> InputError:
    message = (
        f"The values of {quoted(name)} are not a whole number of steps apart, so a lag has no meaning. Round "
        "them to a common step, or give `time` a column that numbers the rows in order."
    )
    return InputError(message, "irregular_time", TIME_COLUMN)


def _of_numbers(series: _Series, name: str) -> Step:
    values = series.stamps.cast(pl.Float64).to_numpy()
    if not np.isfinite(values).all():
        raise _irregular(name)
    if (values == np.rint(values)).all():
        return series.step("number")
    gaps = series.differences(values)
    # The mean of the single steps first, as stamps that were rounded make the least gap too short.
    single = gaps[gaps < 1.5 * gaps.min()].mean()
    width = gaps.sum() / np.rint(gaps / single).sum()
    return Step(kind="fraction", width=float(width), origin=float(values[0]))


def _of_times(series: _Series) -> Step:
    clock = local_clock(series.stamps)
    on_clock = series.gaps(Step(kind="clock"))
    if (on_clock % _DAY).any() or not on_clock.all():
        # Readings at 0:00, 6:00, 12:00 and 18:00 keep to the clock when it changes; hourly ones do not.
        elapsed, shown = series.step("elapsed"), series.step("clock")
        return shown if (on_clock > 0).all() and shown.size > elapsed.size else elapsed
    daily, days = series.step("day"), series.gaps(Step(kind="day"))
    dates = clock.cast(pl.Date)
    keeps_day = not series.differences(dates.dt.day().to_numpy()).any()
    is_monthly = keeps_day or daily.size < 7 or (dates == dates.dt.month_end()).all()
    if is_monthly and days.min() >= _SHORTEST_MONTH and series.gaps(Step(kind="month")).all():
        return series.step("month")
    business = Step(kind="business day")
    if daily.size == 1 and business.ticks(clock)[1].all() and (series.gaps(business) < days).any():
        return business
    return daily
