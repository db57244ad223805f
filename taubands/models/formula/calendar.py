"""Terms for calendars: `hour`, `weekday`, `month` and `fourier`. Stamps count days since 1970."""

import re
from dataclasses import dataclass

import numpy as np

from taubands.models.formula import functions, syntax
from taubands.models.formula.syntax import Call, formula_error

_DAYS = {"second": 1 / 86_400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.2425}
_PERIOD = re.compile(rf"([0-9]{{1,9}}(?:\.[0-9]+)?)? ?({'|'.join(_DAYS)})s?")
_MOST_PAIRS = 500
_ROUNDING = 1e-8


def calendar_part(name: str, days: np.ndarray) -> np.ndarray:
    """The hour from 0, the weekday from Monday as 1, or the month from 1. NaN stays NaN."""
    hours = np.floor(np.rint(days * 86_400e3) / 3600e3)
    if name == "hour":
        return np.asarray(hours % 24)
    if name == "weekday":
        return np.asarray((hours // 24 + 3) % 7 + 1)
    dates = np.nan_to_num(hours // 24).astype(np.int64).astype("datetime64[D]")
    return np.where(np.isnan(days), np.nan, dates.astype("datetime64[M]").astype(np.int64) % 12 + 1)


@dataclass(frozen=True)
class Fourier:
    period: float
    pairs: int
    has_unit: bool  # Whether the period was named, as in "week". It then counts days.

    @property
    def names(self) -> list[str]:
        return [f"{wave}{j + 1}" for j in range(self.pairs) for wave in ("sin", "cos")]

    def waves(self, x: np.ndarray) -> np.ndarray:
        """(2 pairs, n), in the order of `names`."""
        angles = 2 * np.pi * np.arange(1, self.pairs + 1)[:, None] * (x % self.period / self.period)
        values = np.stack([np.sin(angles), np.cos(angles)], axis=1).reshape(2 * self.pairs, len(x))
        # A wave that is zero at every stamp must be so exactly, to be dropped as redundant.
        return np.where(np.abs(values) < _ROUNDING, 0.0, values)


def fourier_settings(call: Call) -> Fourier:
    arguments = functions.bind(call)
    pairs = functions.whole(arguments["k"], "k", 1, _MOST_PAIRS) if "k" in arguments else 1
    given, period = arguments.get("period"), 0.0
    if isinstance(given, syntax.Number):
        period = given.value
    elif isinstance(given, syntax.Text) and (found := _PERIOD.fullmatch(given.value)):
        period = float(found[1] or 1) * _DAYS[found[2]]
    if not period:
        message = '`fourier` needs a period: a number above 0, "day", "week", "year", or such as "12 hours".'
        raise formula_error(message, (given or call).at)
    return Fourier(period, pairs, isinstance(given, syntax.Text))
