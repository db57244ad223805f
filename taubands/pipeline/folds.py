"""A validation, once the job's own fit is done. Any worker takes a fold.

A fold is a job of its own whose subset is its training rows. So it learns its own knots and levels, and it
works for every estimator that predicts.
"""

import time
from dataclasses import replace

import numpy as np
import polars as pl

from taubands.analyses.planning import outline_job
from taubands.compute.bundles import pack, pack_json, unpack, unpack_json
from taubands.errors import InputError, Notice, SolverError
from taubands.estimators.job import Workspace
from taubands.models.design import rows_in_use
from taubands.models.extras import quote_column
from taubands.models.formula.functions import names_read
from taubands.models.formula.parser import parse_stored
from taubands.models.model import Model
from taubands.options.validation import TRAINING, Validation
from taubands.pipeline.parts import FanOut, Finished, Part
from taubands.pipeline.workspace import InProcess, PartRunner
from taubands.report.attached import Attached
from taubands.report.groups import rows_by_level
from taubands.report.predict.intervals import (
    CALIBRATION,
    Calibration,
    FoldFit,
    central_range,
    overfitting_saved,
    weighted_quantiles,
)
from taubands.report.predict.predictor import Predictor
from taubands.report.validation.requirements import require_fixed_response
from taubands.report.validation.scoring import Cell, Tally
from taubands.report.validation.splits import Split, follows_time, pieces, reading
from taubands.report.validation.sums import Sums
from taubands.result import Record, ResultDocument, Table
from taubands.spec import Inference, Spec
from taubands.tables.columns import column_type
from taubands.tables.info import ColumnInfo
from taubands.validation import FoldScores, ValidationReport
from taubands.wording import counted

FOLD, SCORE = "fold", "score"
_PHASE = "validation"
_MOST_SCORES = 100_000  # Held-out rows that are kept to calibrate intervals.
_LEAST_RECENT = 1000
_NO_ROWS = (
    "Each held-out row has a level that its fold's fit never saw, as when the folds keep whole the clusters "
    "that are also effects. Set `validation.cluster` to a column that cuts across those levels."
)


class _Plan(Record):
    spec: Spec  # With its quantiles filled in.
    model: Model
    started: float

    @property
    def options(self) -> Validation:
        assert self.spec.validation is not None
        return self.spec.validation

    @property
    def keeps_fit(self) -> bool:
        """Whether intervals come from the holdout's fit. A series is forecast by the fit that saw its end."""
        return self.options.kind == "holdout" and not follows_time(self.spec)


class _Fold(Record):
    fit: FoldFit | None
    n_trained: int
    cells: list[Cell]


def hand_out(finished: Finished, workspace: Workspace) -> FanOut:
    document = finished.result
    plan = _Plan(spec=document.spec, model=Model.model_validate(document.encoding), started=time.time())
    require_fixed_response(plan.model)
    split = Split.of(workspace.scan(), plan.model, plan.spec)
    workspace.save("validated", finished.attached.to_arrays() | {"result": pack_json(document)})
    arrays = {"plan": pack_json(plan), "calibrating": _calibrating(split, plan)}
    workspace.save("split", pack("split", split) | arrays)
    parts = [Part(kind=FOLD, index=fold) for fold in range(plan.options.count)]
    return FanOut(parts, [1] * len(parts), _PHASE, Part(kind=SCORE))


def _calibrating(split: Split, plan: _Plan) -> np.ndarray:
    """A mask of the rows whose errors calibrate intervals: a random sample, or a series' recent half."""
    held = split.fold >= 0
    count = int(held.sum())
    if plan.options.kind == "folds" or plan.keeps_fit:
        return held & (np.random.default_rng(0).random(len(held)) * count < _MOST_SCORES)
    recent = min(max(count // 2, _LEAST_RECENT), _MOST_SCORES, count)
    return np.asarray(split.keys >= np.sort(split.keys[held])[-recent])


def _marked(workspace: Workspace, model: Model, places: np.ndarray) -> pl.LazyFrame:
    mask = np.zeros(model.n_rows, bool)
    mask[places] = True
    return pl.concat([workspace.scan(), pl.LazyFrame({TRAINING: mask})], how="horizontal")


def _only_for_errors(plan: _Plan, workspace: Workspace) -> list[str]:
    """Columns such as the clusters. A fold has no errors, so a formula's `.` would take them for terms."""
    model = plan.model
    if not model.sampling_columns:
        return []
    _, outline = outline_job(plan.spec, workspace.info, workspace.limits)
    read: list[str | None] = [*outline.predictors, *names_read(parse_stored(model.response_expression))]
    read += [name for extra in model.extras.values() for name in extra.columns]
    read += [model.weights.column] if model.weights else []
    read += [model.time.column, model.time.unit] if model.time else []
    return [name for name in model.sampling_columns if name not in read]


def _fit(fold: int, places: np.ndarray, plan: _Plan, workspace: Workspace, run_part: PartRunner) -> Finished:
    inference = Inference(method="none", seed=plan.spec.inference.seed)
    unasked = dict.fromkeys(("validation", "joint_tests", "effects", "trimmed_means"))
    spec = plan.spec.model_copy(
        update=unasked | {"tests": [], "inference": inference, "subset": quote_column(TRAINING)}
    )
    marker = ColumnInfo(name=TRAINING, type="boolean", missing=0, distinct=2, levels=None)
    own = InProcess(
        _marked(workspace, plan.model, places).drop(pl.selectors.by_name(_only_for_errors(plan, workspace))),
        workspace.info.model_copy(update={"columns": [*workspace.info.columns, marker]}),
        workspace.limits,
        workspace.threads,
        workspace.cache_dir / "folds",  # No such folder is made, so a fold in shards caches nothing.
        run_part,
        lambda *_: workspace.report(_PHASE, 0, 1),
        only_predicts=True,
    )
    try:
        return own.run(spec)
    except (InputError, SolverError) as error:
        if error is own.interruption:
            raise
        message = f"Fold {fold + 1}, with {counted(len(places), 'row')} to train on, could not be fitted."
        raise error.reworded(f"{message} {error.message}", "/validation") from None


def fit_fold(fold: int, workspace: Workspace, run_part: PartRunner) -> None:
    stored = workspace.load("split")
    plan, split = unpack_json(_Plan, stored["plan"]), unpack("split", Split, stored)
    training, held = split.training(fold, plan.options), np.flatnonzero(split.fold == fold)
    finished = _fit(fold, split.places[training], plan, workspace, run_part)
    document, by = finished.result, plan.options.by or []
    predictor, taus = Predictor(document, finished.attached), np.array(document.quantiles)
    baseline = weighted_quantiles(split.y[training], split.weights[training], taus)
    tally, scores, done = Tally(document.quantiles), [], 0
    table = _marked(workspace, plan.model, split.places[held])
    for batch, _ in rows_in_use(table, reading(predictor.model, *by)):
        for rows in pieces(batch, len(taus)):
            workspace.report(_PHASE, 0, 1)
            predictions = predictor.for_rows(rows)
            known = np.asarray(~np.isnan(predictions).all(axis=1))
            own, predictions = held[done : done + len(rows)][known], predictions[known]
            done += len(rows)
            labels = {name: rows.columns[name].filter(known) for name in by}
            units = None if split.units is None else split.units[own]
            tally.add_rows(split.y[own], predictions, baseline, split.weights[own], units, labels)
            ranges = [central_range(predictions, taus, level) for level in tally.levels]
            scores.append(_scores(split, own, ranges, labels, plan).filter(stored["calibrating"][own]))
    tables = [table for table in document.tables if not table.shown]
    estimates = {curve.term: curve.estimate for curve in document.coefficients}
    fit = FoldFit(encoding=document.encoding, estimates=estimates, tables=tables)
    frames = {table.name: finished.tables[table.name] for table in tables if plan.keeps_fit}
    arrays = Attached(tables=frames | {CALIBRATION: pl.concat(scores)}).to_arrays()
    for place, sums in enumerate([tally.whole, *tally.cells.values()] if tally.whole else []):
        arrays |= pack(f"sums-{place}", sums)
    record = _Fold(fit=fit if plan.keeps_fit else None, n_trained=document.n_obs, cells=[*tally.cells])
    workspace.save(f"fold-{fold}", arrays | {"fold": pack_json(record)})


def _scores(
    split: Split, own: np.ndarray, ranges: list[np.ndarray], labels: dict[str, pl.Series], plan: _Plan
) -> pl.DataFrame:
    """The lines of the table that `Calibration` describes."""
    y = split.y[own]
    columns = {
        "weight": split.weights[own],
        "unit": own if follows_time(plan.spec) else split.keys[own],
    }
    for place, (lower, upper) in enumerate(ranges):
        columns[f"score_{place}"] = np.maximum(lower - y, y - upper)
    frame = pl.DataFrame(columns)
    for place, values in enumerate(labels.values()):
        names = np.full(len(own), None)
        for level, members in rows_by_level(values).items():
            names[members] = level
        frame = frame.with_columns(pl.Series(f"by_{place}", names.tolist(), pl.String))
    return frame


def join(workspace: Workspace) -> Finished:
    stored, fitted = workspace.load("split"), workspace.load("validated")
    plan, split = unpack_json(_Plan, stored["plan"]), unpack("split", Split, stored)
    document, attached = unpack_json(ResultDocument, fitted["result"]), Attached.from_arrays(fitted)
    tally = Tally(document.quantiles)
    folds, scores = [], []
    frames: dict[str, pl.DataFrame] = {}
    for fold in range(plan.options.count):
        workspace.report(_PHASE, plan.options.count, plan.options.count)
        arrays = workspace.load(f"fold-{fold}")
        record, tables = unpack_json(_Fold, arrays["fold"]), dict(Attached.from_arrays(arrays).tables)
        scores.append(tables.pop(CALIBRATION))
        frames |= {FoldFit.table_name(name): frame for name, frame in tables.items()}
        if "sums-0.rows" in arrays:
            whole, *cells = (unpack(f"sums-{place}", Sums, arrays) for place in range(len(record.cells) + 1))
            tally.add_sums(whole, dict(zip(record.cells, cells, strict=True)))
            fields = tally.scores(whole, plan.options.count)
            folds.append(FoldScores(fold=fold + 1, n_trained=record.n_trained, **fields))
    held, fields = split.fold >= 0, tally.report(_NO_ROWS)
    skipped = int(held.sum()) - fields["n_obs"]
    document.validation = ValidationReport(kind=plan.options.kind, n_skipped=skipped, folds=folds, **fields)
    if skipped:
        message = (
            f"The validation left out {counted(skipped, 'held-out row')} with a level, or a combination of "
            "values, that their fold's fit never saw."
        )
        document.warnings.append(Notice(code="rows_not_validated", message=message))
    frames[CALIBRATION] = pl.concat(scores)
    saved = [0.0] * len(tally.levels)
    if plan.options.kind == "folds" and plan.model.intercept and not follows_time(plan.spec):
        saved = overfitting_saved(frames[CALIBRATION], document.quantiles, plan.options.count)
    dtypes = workspace.scan().collect_schema()
    document.encoding[CALIBRATION] = Calibration(
        levels=tally.levels,
        saved=saved,
        fit=record.fit,
        columns={name: column_type(dtypes[name]) for name in plan.options.by or ()},
        is_approximate=follows_time(plan.spec),
    ).model_dump(mode="json")
    frames["folds"] = pl.DataFrame({"row": split.places[held], "fold": split.fold[held] + 1})
    for name, frame in frames.items():
        title = "The fold of each held-out row" if name == "folds" else "What calibrated intervals need"
        document.tables.append(
            Table(name=name, title=title, n_rows=frame.height, columns=None, shown=name == "folds")
        )
    document.timings[_PHASE] = round(time.time() - plan.started, 4)
    return Finished(document, replace(attached, tables={**attached.tables, **frames}))
