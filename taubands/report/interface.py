"""The result object of `taubands.run` and of the client."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import polars as pl
from pydantic import PrivateAttr

from taubands.errors import InputError
from taubands.options.validation import EvaluationOptions
from taubands.report import archive, selection, tidy
from taubands.report.attached import Attached
from taubands.report.exports import export_table, result_table
from taubands.report.figures.fan import FanOptions, make_fan
from taubands.report.figures.plots import FilePath as FilePath
from taubands.report.figures.plots import calibration_figure, result_figure, saved
from taubands.report.groups import fitted_groups, group_place
from taubands.report.held_out import report_of
from taubands.report.predict.new_rows import given_rows
from taubands.report.predict.opening import open_rows
from taubands.report.predict.predicting import Predicting, predictions_file, write_file
from taubands.report.predict.predictions import (
    BandKind,
    Distribution,
    DistributionOptions,
    FileOptions,
    OnMissing,
    PredictionOptions,
    Predictions,
)
from taubands.report.predict.scales import Scale
from taubands.report.selection import Terms
from taubands.report.tidy import Apart, Floats
from taubands.report.validation.evaluated import Evaluation
from taubands.report.validation.evaluation import Evaluator
from taubands.report.writing.paper import PAPER_SUFFIXES, notebook_view, paper_table
from taubands.report.writing.progress_bar import Report, reporting
from taubands.report.writing.summary import model_label, summarise
from taubands.result import Coefficient, ResultDocument
from taubands.spec import Fields, parse, parse_options
from taubands.tables.info import ReadOptions
from taubands.wording import counted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


Table = str | None
Numbers = float | Iterable[float]
Read = ReadOptions | Fields | None
SAVED_SUFFIXES = (".zip", ".json", ".csv", ".parquet", ".txt", *PAPER_SUFFIXES)


class Summary(str):
    """Text that a prompt or a notebook shows as it is, without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


class Result(ResultDocument):
    """The fields of the JSON result, with tables, plots and predictions."""

    _attached: Attached = PrivateAttr(default_factory=Attached)

    @classmethod
    def of(
        cls,
        document: ResultDocument,
        draws: Floats | None = None,
        covariances: Floats | None = None,
        tables: Apart | None = None,
    ) -> Self:
        """Join a result to its arrays, whose last axes follow `terms`, and to its large tables."""
        return cls.join(document, Attached(draws, covariances, tables or {}))

    @classmethod
    def join(cls, document: ResultDocument, attached: Attached) -> Self:
        J, k = len(document.quantiles), len(tidy.main_curves(document))
        draws, covariances = attached.draws, attached.covariances
        if (draws is not None and draws.shape[1:] != (J, k)) or (
            covariances is not None and covariances.shape != (J, k, k)
        ):
            raise InputError("The arrays do not match the result's quantiles and terms.", "invalid_result")
        result = cls(**vars(document))
        result.groups = [
            cls.join(group, attached.of_group(place)) if isinstance(group, ResultDocument) else group
            for place, group in enumerate(document.groups)
        ]
        result._attached = attached
        return result

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` wrote as .zip or .json, or the JSON of the service's result route."""
        return cls.join(*archive.read_result(Path(path)))

    def group(self, level: object) -> Self:
        """The result of one group of a job with `by`. A group that failed raises its error."""
        place = group_place(self, level)
        return self.join(fitted_groups(self)[place], self._attached.of_group(place))

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients, or of the effects if the result has only those."""
        return tidy.term_names(self)

    @property
    def estimates(self) -> Floats:
        """The estimates of `terms`, shaped (quantiles, terms)."""
        return tidy.estimates(self)

    @property
    def draws(self) -> Floats | None:
        """A bootstrap's draws, shaped (replications, quantiles, terms)."""
        return self._attached.draws

    @property
    def covariances(self) -> Floats | None:
        """An analytic method's covariance matrices, shaped (quantiles, terms, terms)."""
        return self._attached.covariances

    def coefficient(self, term: str) -> Coefficient:
        """One term's curve, errors and bands."""
        return _named(tidy.main_curves(self._one_fit()), term)

    def effect(self, name: str) -> Coefficient:
        """One effect's curve, errors and bands."""
        if not self._one_fit().effects:
            raise InputError("The result has no effects. Ask for some in `effects`.", "unknown_term", "/term")
        return _named(self.effects, name)

    def _one_fit(self) -> Self:
        if self.groups:
            raise InputError(
                "Each group has its own curves: take them from `group(level)`.", "group_required"
            )
        return self

    def summary(
        self, *, quantiles: Sequence[float] | None = None, terms: str | Sequence[str] | None = None
    ) -> str:
        """Estimates with bands at a few quantiles, the tests in plain words, and the warnings."""
        return Summary(summarise(self, quantiles, terms))

    def to_polars(self, table: Table = None) -> pl.DataFrame:
        """A tidy table: `coefficients`, `tests`, `effects`, `comparisons`, `statistics`, or one of `tables`.

        The default has a row for each of `terms` at each quantile.
        """
        return result_table(self, table, self._attached)

    def to_pandas(self, table: Table = None) -> "pd.DataFrame":
        """The tables of `to_polars`."""
        return tidy.as_pandas(self.to_polars(table))

    def to_markdown(
        self, *, quantiles: Sequence[float] | None = None, terms: Terms = None, stars: bool = True
    ) -> str:
        """A table for a paper: estimates over their standard errors, at a few quantiles."""
        return Summary(paper_table(self, "markdown", quantiles, terms, stars))

    def to_html(
        self, *, quantiles: Sequence[float] | None = None, terms: Terms = None, stars: bool = True
    ) -> str:
        """The table of `to_markdown`."""
        return Summary(paper_table(self, "html", quantiles, terms, stars))

    def to_latex(
        self, *, quantiles: Sequence[float] | None = None, terms: Terms = None, stars: bool = True
    ) -> str:
        """The table of `to_markdown`, for the package booktabs."""
        return Summary(paper_table(self, "latex", quantiles, terms, stars))

    def _repr_html_(self) -> str:
        return notebook_view(self)

    def plot(
        self, path: FilePath | None = None, *, terms: Terms = None, groups: Sequence[object] | None = None
    ) -> "Figure":
        """Draw a panel per term, and save it if `path` names an .svg, .png or .pdf file.

        A result with groups overlays those that `groups` names, or else its first six.
        """
        return saved(result_figure(self, terms, [groups] if isinstance(groups, str) else groups), path)

    def plot_fan(
        self,
        column: str,
        data: Any = None,
        path: FilePath | None = None,
        *,
        quantiles: Numbers | None = None,
        at: Fields | None = None,
        span: Sequence[float] | None = None,
        band: BandKind | None = None,
        scale: Scale = "formula",
        read: Read = None,
    ) -> "Figure":
        """Draw predicted quantiles against a column, over the rows of `data`, a frame or a file.

        The other columns are held `at` the values given, or else at their medians or commonest levels in
        `data`. Without `data`, give them all, and the `span` of the axis.
        """
        from taubands.report.figures.fan_figure import draw_fan

        options = parse_options(FanOptions, locals())
        if data is None:
            fan = make_fan(self, self._attached, options, None)
        else:
            with open_rows(data, self, _read_options(read), with_response=True) as opened:
                fan = make_fan(self, self._attached, options, *opened)
        return saved(draw_fan(fan, self.spec.inference.level), path)

    def plot_calibration(self, path: FilePath | None = None) -> "Figure":
        """Draw the validation: the share of held-out rows below each quantile, and the loss."""
        return saved(calibration_figure(report_of(self)), path)

    def evaluate(
        self,
        data: Any,
        *,
        by: str | Sequence[str] = (),
        against: "Result | Sequence[Result]" = (),
        centiles: bool = False,
        read: Read = None,
        progress: bool | Report = False,
    ) -> Evaluation:
        """Score the predictions for a frame or a file that holds the responses too.

        The fits in `against` are compared with this one, on the rows that all of them predict.
        """
        options = parse_options(EvaluationOptions, locals())
        rivals = [
            (other, other._attached) for other in ([against] if isinstance(against, Result) else against)
        ]
        with (
            open_rows(data, self, _read_options(read), with_response=True) as opened,
            reporting(progress) as report,
        ):
            return Evaluation.of(*Evaluator((self, self._attached), rivals, *opened, options).run(report))

    def predict(
        self,
        rows: Any,
        *,
        sort: bool = True,
        bands: BandKind | Sequence[BandKind] = (),
        on_missing: OnMissing = "refuse",
        on_unseen: OnMissing = "refuse",
        flag_extrapolation: bool = False,
        read: Read = None,
        quantiles: Numbers | None = None,
        interval: float | None = None,
        within: str | None = None,
        scale: Scale = "formula",
    ) -> Predictions:
        """Predict for a data frame, a file, a list of dicts, or a dict of values or of columns.

        `quantiles` may be any inside the fitted grid; those between its points are interpolated. The rows are
        read as the fit's table was, but for the options in `read`. `interval` is the level of a range for a
        new observation, which a validation calibrates. `scale="response"` undoes a left side such as a log.
        """
        options = parse_options(PredictionOptions, locals())
        frame = given_rows(rows, self, _read_options(read))
        return Predicting(self, self._attached).quantiles(frame, options)

    def distribution(
        self,
        rows: Any,
        thresholds: Numbers,
        *,
        bands: BandKind | Sequence[BandKind] = (),
        on_missing: OnMissing = "refuse",
        on_unseen: OnMissing = "refuse",
        flag_extrapolation: bool = False,
        read: Read = None,
        scale: Scale = "formula",
    ) -> Distribution:
        """P(y <= v | x) for each of `rows` and each v of `thresholds`, which are on that `scale`."""
        options = parse_options(DistributionOptions, locals())
        frame = given_rows(rows, self, _read_options(read))
        return Predicting(self, self._attached).distribution(frame, options)

    def predict_to(
        self,
        path: FilePath,
        table: Any,
        *,
        sort: bool = True,
        bands: BandKind | Sequence[BandKind] = (),
        on_missing: OnMissing = "refuse",
        on_unseen: OnMissing = "refuse",
        flag_extrapolation: bool = False,
        read: Read = None,
        quantiles: Numbers | None = None,
        thresholds: Numbers | None = None,
        interval: float | None = None,
        within: str | None = None,
        scale: Scale = "formula",
        keep: str | Sequence[str] = (),
        progress: bool | Report = False,
    ) -> None:
        """Write the predictions for a file or a frame of any size to .parquet or .csv, in bounded memory.

        With `thresholds` they are probabilities. The columns `keep` are copied from the table.
        """
        options = parse_options(FileOptions, locals())
        with (
            open_rows(table, self, _read_options(read)) as opened,
            reporting(progress) as report,
            predictions_file(Path(path)) as file,
        ):
            write_file(self, self._attached, *opened, options, file, report)

    def save(self, path: FilePath, table: Table = None) -> None:
        """Write all (.zip), all but the arrays (.json), `table` (.csv, .parquet) or the summary (.txt).

        The table for a paper is .md, .html or .tex.
        """
        suffix = Path(path).suffix.lower()
        if suffix not in SAVED_SUFFIXES:
            message = f"A result is saved as {' or '.join(SAVED_SUFFIXES)}, not as `{Path(path).name}`."
            raise InputError(message, "invalid_field", "/format")
        with archive.replacing(Path(path)) as file:
            if suffix == ".zip":
                archive.write_archive(file, self, self._attached)
            elif suffix in PAPER_SUFFIXES:
                file.write(paper_table(self, PAPER_SUFFIXES[suffix]).encode())
            elif suffix in (".json", ".txt"):
                text = self.model_dump_json() if suffix == ".json" else self.summary()
                file.write(f"{text}\n".encode())
            else:
                file.write(
                    export_table(self, table, "csv" if suffix == ".csv" else "parquet", self._attached)
                )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and dict(self) == dict(other) and self._attached == other._attached

    def __str__(self) -> str:
        return summarise(self)

    def __repr__(self) -> str:
        first = counted(len(self.groups), "group") if self.groups else counted(len(self.terms), "term")
        sizes = [first, counted(len(self.quantiles), "quantile")]
        return f"<Result of {model_label(self)}: {', '.join(sizes)}, {counted(self.n_obs, 'row')}>"


def _read_options(read: Read) -> ReadOptions | None:
    return parse(ReadOptions, read) if isinstance(read, Mapping) else read


def _named(curves: list[Coefficient], name: str) -> Coefficient:
    by_name = {curve.term: curve for curve in curves}
    selection.check_terms(name, list(by_name))
    return by_name[name]
