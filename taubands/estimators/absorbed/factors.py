"""The factors after a formula's bar: how they are written, and their levels in some rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from taubands.errors import InputError, LimitError
from taubands.limits import Limits
from taubands.models.extras import Extra
from taubands.models.formula.parser import tokenize
from taubands.models.formula.spellings import summands
from taubands.models.formula.terms import too_wide
from taubands.models.model import Model
from taubands.tables.columns import level_name
from taubands.tables.labels import numbered
from taubands.wording import quoted, quoted_list

JOINT = "\x1f"  # between the parts of a combined level, as no label is likely to hold it
_ROLE = "absorbed"


def _parts(summand: str) -> list[str]:
    """`firm^year` and `firm:year` have an effect for each pair."""
    cuts, depth = [], 0
    for token in tokenize(summand):
        if token.kind != "sign":
            continue
        if not depth and token.text in ("[", "*", "/", "-"):
            raise InputError(
                f"{quoted(summand)} cannot be absorbed. After the bar, join factors by `+`, and write "
                "`firm^year` for an effect of each pair. Slopes that vary go before it, as in `x:C(region)`.",
                "invalid_formula",
                "/formula",
            )
        depth += (token.text in "([") - (token.text in ")]")
        cuts += [(token.at, token.at + len(token.text))] if not depth and token.text in ("^", ":") else []
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(summand)]
    parts = [summand[start:end].strip() for start, end in zip(starts, ends, strict=True)]
    for part in parts:
        if not part or part[0].isdigit():
            message = (
                f"After the bar, each factor must name a column, which {quoted(part or summand)} does not."
            )
            raise InputError(message, "invalid_formula", "/formula")
    return parts


def absorbed_extras(section: str) -> dict[str, Extra]:
    factors = dict.fromkeys(tuple(_parts(summand or "+")) for summand in summands(section))
    return {
        f"{_ROLE} {f} {place}": Extra(part, "/formula", "label")
        for f, parts in enumerate(factors)
        for place, part in enumerate(parts)
    }


def roles_by_factor(extras: Mapping[str, Any]) -> list[list[str]]:
    found = sorted([int(word) for word in role.split()[1:]] for role in extras if role.startswith(_ROLE))
    factors = sorted({f for f, _ in found})
    return [[f"{_ROLE} {f} {place}" for owner, place in found if owner == f] for f in factors]


def _spelt(labels: pl.Series) -> pl.Series:
    if labels.dtype.is_integer() or labels.dtype == pl.String:
        return labels.cast(pl.String)
    return pl.Series([level_name(value) for value in labels], dtype=pl.String)


def _numbered(labels: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """Whole numbers that lie close together need no sorting."""
    if labels.dtype in (pl.Int64, pl.Int32, pl.UInt32) and len(labels):
        values = labels.to_numpy()
        if int(values.max()) - int(least := values.min()) < 4 * len(values):
            places = (values - least).astype(np.int64, copy=False)
            present = np.bincount(places) > 0
            return (np.cumsum(present) - 1)[places], pl.Series(np.flatnonzero(present) + least)
    return numbered(labels)


@dataclass(frozen=True)
class Factor:
    """Row i is at the level `levels[codes[i]]`."""

    name: str
    codes: np.ndarray
    levels: pl.Series

    @classmethod
    def of(cls, name: str, parts: list[pl.Series]) -> "Factor":
        codes, distinct = _numbered(parts[0])
        levels = _spelt(distinct)
        for part in parts[1:]:
            places, distinct = _numbered(part)
            pairs, codes = np.unique(codes * len(distinct) + places, return_inverse=True)
            levels = (
                levels.gather(pairs // len(distinct)) + JOINT + _spelt(distinct).gather(pairs % len(distinct))
            )
        return cls(name, codes, levels)

    def shown(self) -> pl.Series:
        return self.levels.str.replace_all(JOINT, "^", literal=True)


def factors_of(model: Model, values: Mapping[str, Any]) -> list[Factor]:
    """`values` holds the extras of some rows."""
    return [
        Factor.of("^".join(model.extras[role].label for role in roles), [values[role] for role in roles])
        for roles in roles_by_factor(model.extras)
    ]


def too_many_levels(levels: Mapping[str, int], slopes: int, limits: Limits) -> LimitError | None:
    """The largest factor has no limit of its own."""
    largest, *others = sorted(levels, key=lambda name: -levels[name])
    if (width := slopes + sum(levels[name] for name in others)) <= limits.max_design_columns:
        return None
    cause = (
        f"The largest factor, {quoted(largest)}, may have any number of levels, but the slopes and the "
        f"levels of {quoted_list(others)} come to {width:,}"
    )
    return too_wide(cause, limits)
