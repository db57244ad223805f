"""A response that is recorded in steps, with each pile spread evenly over its step.

The quantiles of rounded values jump, so no error describes them. Those of y + U, with U uniform over one
step and centred, do not (Machado and Santos Silva, 2005).
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl
from pydantic import BaseModel

from taubands.errors import InputError, Notice
from taubands.models.formula import functions, syntax
from taubands.models.formula.evaluate import Rows
from taubands.models.formula.functions import names_read
from taubands.models.formula.kinds import Types, kind_of
from taubands.models.formula.syntax import Column, Node, label
from taubands.spec import Spec
from taubands.wording import counted, quoted, quoted_list, spell_number

ROUNDED_TO = "/rounded_to"
_STREAM = 0x726F756E64  # Keeps the noise apart from the draws that inference makes from the same seed.
_SLACK = 1e-3  # of a step
_MOST_DECIMALS = 6
_LEAST_VALUES = 5  # Fewer may lie on a coarser lattice by chance.


class Rounding(BaseModel):
    step: float
    seed: int

    def spread(self, rows: Rows, response: Node) -> np.ndarray:
        """The response, from its recorded values plus U. A row's U follows from its number in the table."""
        places = np.arange(len(rows)) if rows.kept is None else np.flatnonzero(rows.kept)
        stream = np.random.PCG64([self.seed, _STREAM])
        stream.advance(rows.offset)
        uniform = np.random.Generator(stream).random(places.max(initial=-1) + 1)[places]
        return _moved(rows, response, self.step * (uniform - 0.5))


def recorded(rows: Rows, response: Node) -> np.ndarray:
    """The values of the response's one column: its codes, if it has labels."""
    decoded = (part for part in functions.computed(response) if functions.is_call(part, (syntax.DECODE,)))
    return rows.numbers(next(decoded, Column(0, names_read(response)[0])))


def _moved(rows: Rows, response: Node, by: np.ndarray | float) -> np.ndarray:
    values = pl.Series(recorded(rows, response) + by)
    return replace(rows, columns={names_read(response)[0]: values}).numbers(response)


def obstacle(spec: Spec, response: Node, types: Types) -> str | None:
    """Why this job cannot take `rounded_to`, if it cannot."""
    names = names_read(response)
    if spec.censoring is not None:
        return "`rounded_to` cannot go with `censoring`: it would move censored rows off their limit."
    if spec.weights and spec.weights.kind == "frequency":
        return (
            "`rounded_to` cannot go with frequency weights, since the rows that one line stands for would "
            "stay piled. Repeat each line as often as its weight says, and leave the weights out."
        )
    if len(names) != 1:
        return (
            f"`rounded_to` needs a response of one recorded column, but this one reads {quoted_list(names)}. "
            "Move the others to the right side, as an `offset`, or add the response to the table as a column."
        )
    is_coded = any(functions.is_call(part, (syntax.DECODE,)) for part in functions.computed(response))
    if kind_of(response, types) != "number" or not (is_coded or types[names[0]] in ("integer", "number")):
        return f"`rounded_to` needs a response of numbers, which {quoted(label(response))} is not made from."
    return None


def lattice_step(values: np.ndarray) -> float | None:
    """The longest step, of at most six decimals, that separates all the values by its multiples."""
    distinct = np.unique(values)
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = distinct * 10.0**decimals
        if len(distinct) < 2 or np.abs(scaled).max() > 2**50:
            return None
        if np.abs(scaled - np.rint(scaled)).max() < _SLACK / 10:
            return int(np.gcd.reduce(np.diff(np.rint(scaled).astype(np.int64)))) / 10**decimals or None
    return None


def can_spread(rows: Rows, response: Node, step: float) -> bool:
    """Whether the response has a value all over each row's step."""
    try:
        for side in (-1, 1):
            _moved(rows, response, side * step / 2 * (1 - 1e-9))
    except InputError:
        return False
    return True


def check_rounding(batches: Iterable[Rows], response: Node, step: float) -> list[Notice]:
    """Refuse a response that U could make undefined, and say what the fit estimates."""
    name, size = quoted(names_read(response)[0]), spell_number(step)
    origin, n_off, common, seen = None, 0, 0, set[int]()
    for rows in filter(len, batches):
        if not can_spread(rows, response, step):
            raise InputError(
                f"`rounded_to` moves {name} by up to {spell_number(step / 2)} either way, and "
                f"{quoted(label(response))} is then undefined in some rows. Fit {name} itself, or add half a "
                "step to it inside the transform.",
                "non_finite_value",
                ROUNDED_TO,
            )
        values = recorded(rows, response)
        if origin is None:
            distinct, counts = np.unique(values, return_counts=True)
            origin = distinct[counts.argmax()]
        with np.errstate(over="ignore"):
            places = np.clip((values - origin) / step, -(2.0**62), 2.0**62)
        n_off += int(np.count_nonzero(np.abs(places - np.rint(places)) > _SLACK))
        whole = np.rint(places).astype(np.int64)
        common = int(np.gcd.reduce(whole, initial=common))
        seen.update(np.unique(whole)[:_LEAST_VALUES].tolist())
    message = (
        f"{name} is recorded in steps of {size}. The estimates are of its quantiles with each value spread "
        f"evenly over its step, from {spell_number(step / 2)} below to as much above, so they can lie "
        "between recorded values. The spread is drawn from the job's seed."
    )
    warnings = [Notice(code="rounded_response", message=message)]
    if n_off:
        message = f"{name} lies between steps of {size} in {counted(n_off, 'row')}, which were spread too."
        warnings.append(Notice(code="rounding_step", message=f"{message} Check `rounded_to`."))
    elif common > 1 and len(seen) >= _LEAST_VALUES:
        message = (
            f"The values of {name} are all multiples of {common * step:.12g} apart, so steps of {size} leave "
            f"gaps between the piles, and errors are unreliable. Set `rounded_to` to {common * step:.12g}."
        )
        warnings.append(Notice(code="rounding_step", message=message))
    return warnings
