"""Tables and arrays of a result as files."""

import io
from typing import Literal

import numpy as np
import polars as pl

from taubands.errors import InputError
from taubands.report.attached import Attached
from taubands.report.groups import fitted_groups
from taubands.report.held_out import VALIDATION_TABLES
from taubands.report.tidy import Floats, long_table, named_table, term_names
from taubands.result import ResultDocument
from taubands.tables.columns import column_type

# What a spreadsheet takes for the start of a formula, in ASCII and full width.
_FORMULA_START = r"^(?:\s*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}]|[\t\r\n])"


def result_table(document: ResultDocument, table: str | None, attached: Attached) -> pl.DataFrame:
    """A result with groups has theirs one below another, after a column `group`, and the table `groups`."""
    is_evaluated = document.validation and table in (*VALIDATION_TABLES, "centiles")  # Over all groups.
    if not document.groups or is_evaluated:
        return named_table(document, table, attached.tables)
    if table == "groups":
        rows = [
            (group.level, group.n_obs, None, None)
            if isinstance(group, ResultDocument)
            else (group.level, None, group.error.code, group.error.message)
            for group in document.groups
        ]
        schema = {"group": pl.String, "n_obs": pl.Int64, "error": pl.String, "message": pl.String}
        return pl.DataFrame(rows, schema, orient="row")
    frames = []
    for place, group in fitted_groups(document).items():
        frame = named_table(group, table, attached.of_group(place).tables)
        name = "group" if "group" not in frame.columns else "by_group"
        frames.append(frame.insert_column(0, pl.Series(name, [group.level] * frame.height, pl.String)))
    return pl.concat(frames, how="diagonal_relaxed")


def inert(table: pl.LazyFrame) -> pl.LazyFrame:
    """For CSV: text and headings that a spreadsheet would run get a leading apostrophe."""
    schema = table.collect_schema()
    headings = pl.Series(schema.names()).str.replace(_FORMULA_START, "'${0}")
    return table.select(
        (
            pl.nth(place).cast(pl.String).str.replace(_FORMULA_START, "'${0}")
            if column_type(dtype) == "text"
            else pl.nth(place)
        ).alias(heading)
        for place, (heading, dtype) in enumerate(zip(headings, schema.dtypes(), strict=True))
    )


def export_table(
    document: ResultDocument,
    table: str | None,
    format: Literal["csv", "parquet"],
    attached: Attached | None = None,
) -> bytes:
    frame = result_table(document, table, attached or Attached())
    if format == "parquet":
        return _parquet(frame.lazy())
    if format != "csv":
        raise InputError(f"`format` is `csv` or `parquet`, not `{format}`.", "invalid_field", "/format")
    return inert(frame.lazy()).collect().write_csv(quote_style="non_numeric").encode()


def export_draws(document: ResultDocument, draws: Floats) -> bytes:
    """Parquet with one row per replicate, quantile and term, in that order."""
    axes = {
        "replicate": pl.int_range(len(draws), dtype=pl.Int32, eager=True),
        "quantile": pl.Series(document.quantiles),
        "term": _terms(document),
    }
    return _parquet(long_table(axes, {"value": draws}))


def export_covariances(document: ResultDocument, covariances: Floats) -> bytes:
    """Parquet with one row per quantile and pair of terms, in that order."""
    terms = _terms(document)
    axes = {"quantile": pl.Series(document.quantiles), "term": terms, "other_term": terms}
    return _parquet(long_table(axes, {"value": covariances}))


def import_draws(document: ResultDocument, parquet: bytes) -> Floats:
    return _values(parquet).reshape(-1, len(document.quantiles), len(term_names(document)))


def import_covariances(document: ResultDocument, parquet: bytes) -> Floats:
    return _values(parquet).reshape(len(document.quantiles), -1, len(term_names(document)))


def _terms(document: ResultDocument) -> pl.Series:
    names = term_names(document)
    return pl.Series(names, dtype=pl.Enum(names))


def _parquet(frame: pl.LazyFrame) -> bytes:
    buffer = io.BytesIO()
    frame.sink_parquet(buffer)
    return buffer.getvalue()


def _values(parquet: bytes) -> Floats:
    column = pl.read_parquet(io.BytesIO(parquet), columns=["value"]).to_series()
    return np.asarray(column.to_numpy(writable=True), dtype=np.float64)
