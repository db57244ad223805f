"""A job `by` a column. Its rows are dealt once into blocks of groups, and any worker takes a block.

Each group is then a job of its own on its own rows, so it works for every analysis.
"""

import io
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from taubands.analyses.counterfactual.references import reference_warnings
from taubands.analyses.planning import outline_job
from taubands.compute.bundles import pack_json, unpack_json
from taubands.errors import InputError, Notice, SolverError
from taubands.estimators.job import Workspace
from taubands.models.formula.parser import parse_stored
from taubands.models.formula.syntax import label
from taubands.models.history import History
from taubands.pipeline.grouping import Budget, Census, Dealer, check_size, columns_needed, take_census
from taubands.pipeline.parts import FanOut, Finished, Outcome, Part
from taubands.pipeline.sharing import Encoded, encode_together
from taubands.pipeline.workspace import InProcess, PartRunner
from taubands.report.attached import Attached
from taubands.report.groups import recounted, rows_by_level
from taubands.result import Diagnostics, FailedGroup, GroupError, Record, ResultDocument
from taubands.spec import Spec
from taubands.version import VERSION
from taubands.wording import counted, quoted, quoted_list

GROUPS, JOIN = "groups", "join"
_BLOCK_SECONDS, _MOST_BLOCKS = 0.5, 256


class _Plan(Record):
    census: Census
    ends: list[int]  # Block b has the groups from ends[b] up to ends[b + 1].
    pieces: list[int]  # How many pieces of rows each block has.
    keeps_arrays: bool
    started: float
    history: History | None = None
    warnings: tuple[Notice, ...] = ()


class _Block(Record):
    groups: list[ResultDocument | FailedGroup]


def deal(spec: Spec, workspace: Workspace, run_part: PartRunner) -> Outcome:
    started = time.time()
    workspace.report("design", 0, 1)
    _, outline = outline_job(spec, workspace.info, workspace.limits)
    dealer = Dealer(spec, workspace, columns_needed(spec, outline, workspace.info, workspace.limits))
    census = take_census(dealer)
    budget = check_size(spec, census.sizes, workspace.info, workspace.limits)
    ends = _block_ends(spec, census.sizes, budget)
    pieces = [0] * (len(ends) - 1)
    for block, rows in dealer.deal(census.levels, ends):
        buffer = io.BytesIO()
        rows.write_ipc_stream(buffer)
        workspace.save(f"rows-{block}-{pieces[block]}", {"rows": np.frombuffer(buffer.getbuffer(), np.uint8)})
        pieces[block] += 1
    plan = _Plan(
        census=census,
        ends=ends,
        pieces=pieces,
        keeps_arrays=budget.keeps_arrays,
        started=started,
        history=dealer.history,
        warnings=tuple(dealer.warnings),
    )
    workspace.save("groups", {"plan": pack_json(plan)})
    if len(pieces) == 1:
        fit_block(0, spec, workspace, run_part)
        return join(spec, workspace)
    parts = [Part(kind=GROUPS, index=block) for block in range(len(pieces))]
    return FanOut(parts, np.diff(ends).tolist(), "groups", Part(kind=JOIN))


def _block_ends(spec: Spec, sizes: list[int], budget: Budget) -> list[int]:
    """Runs of groups that take about equally long, by a rough guess, and whose rows fit the `budget`."""
    per_draw = {"score": 0.01, "bootstrap": 1.0}.get(spec.inference.method, 0.0)
    fits = budget.quantiles * (1 + per_draw * (spec.inference.replications or 0))
    seconds = np.cumsum(0.003 + fits * (5e-5 + 3e-9 * budget.columns * np.array(sizes)))
    count = min(math.ceil(seconds[-1] / _BLOCK_SECONDS), _MOST_BLOCKS)
    inner = np.searchsorted(seconds, seconds[-1] * np.arange(1, count) / count) + 1
    ends = {0, *inner.tolist(), len(sizes)}
    held = 0
    for place, size in enumerate(sizes):
        if place in ends or held + size > budget.rows:
            ends.add(place)
            held = 0
        held += size
    return sorted(ends)


def _plan(workspace: Workspace) -> _Plan:
    return unpack_json(_Plan, workspace.load("groups")["plan"])


def _tables(
    plan: _Plan, block: int, spec: Spec, by: str, workspace: Workspace
) -> Iterator[tuple[str, pl.LazyFrame, Encoded | None]]:
    stored = (workspace.load(f"rows-{block}-{piece}")["rows"] for piece in range(plan.pieces[block]))
    rows = pl.concat([pl.read_ipc_stream(piece.tobytes()) for piece in stored], rechunk=True)
    members = rows_by_level(rows.get_column(by))
    levels = plan.census.levels[plan.ends[block] : plan.ends[block + 1]]
    rows, start = rows[np.concatenate([members[level] for level in levels])], 0
    encoded = encode_together(spec, rows, np.array([len(members[level]) for level in levels]), workspace)
    for place, level in enumerate(levels):
        yield level, rows.slice(start, len(members[level])).lazy(), encoded.pop(place, None)
        start += len(members[level])


def fit_block(block: int, spec: Spec, workspace: Workspace, run_part: PartRunner) -> None:
    plan, groups, attached = _plan(workspace), list[ResultDocument | FailedGroup](), {}
    first, count = plan.ends[block], plan.ends[block + 1] - plan.ends[block]
    alone = spec.model_copy(update={"by": None, "metadata": {}})

    def report(*_: object) -> None:
        workspace.report("groups", len(groups), count)

    # No such folder is made, so a group that needs shards caches nothing.
    no_cache = workspace.cache_dir / "groups"
    for level, table, encoded in _tables(plan, block, alone, str(spec.by), workspace):
        own = InProcess(
            table, workspace.info, workspace.limits, workspace.threads, no_cache, run_part, report, encoded
        )
        try:
            finished = own.run(alone)
        except (InputError, SolverError) as error:
            if error is own.interruption:
                raise
            message = (
                recounted(error, "within the group").message
                if isinstance(error, InputError)
                else error.message
            )
            cause = GroupError(code=error.code, message=message, pointer=error.pointer or None)
            groups.append(FailedGroup(level=level, error=cause))
            continue
        finished.result.level, finished.result.spec.by = level, spec.by
        if plan.history:  # The group was dealt its lags, so it learnt nothing of them.
            finished.result.encoding["history"] = plan.history.model_dump(mode="json")
        kept = (
            finished.attached
            if plan.keeps_arrays
            else replace(finished.attached, draws=None, covariances=None)
        )
        attached[first + len(groups)] = kept
        groups.append(finished.result)
    report()
    arrays = Attached(groups=attached).to_arrays()
    workspace.save(f"fits-{block}", arrays | {"groups": pack_json(_Block(groups=groups))})
    for piece in range(plan.pieces[block]):
        workspace.discard(f"rows-{block}-{piece}")


def join(spec: Spec, workspace: Workspace) -> Finished:
    plan, groups, attached = _plan(workspace), list[ResultDocument | FailedGroup](), dict[int, Attached]()
    for block in range(len(plan.pieces)):
        workspace.report("groups", len(plan.census.levels), len(plan.census.levels))
        stored = workspace.load(f"fits-{block}")
        groups += unpack_json(_Block, stored["groups"]).groups
        attached |= Attached.from_arrays(stored).groups
    fitted = [group for group in groups if isinstance(group, ResultDocument)]
    failed = [group for group in groups if isinstance(group, FailedGroup)]
    if not fitted:
        error = failed[0].error
        message = f"No group could be fitted. In {quoted(failed[0].level)}: {error.message}"
        raise InputError(message, error.code, error.pointer)
    document = ResultDocument(
        spec=spec,
        n_obs=sum(group.n_obs for group in fitted),
        n_dropped=plan.census.n_missing + sum(group.n_dropped for group in fitted),
        quantiles=sorted({tau for group in fitted for tau in group.quantiles}),
        coefficients=[],
        groups=groups,
        tests=[],
        diagnostics=Diagnostics(
            objective=[], pseudo_r2=[], multiple_optima=[], crossing_share=[], solved_exactly=[]
        ),
        warnings=[*_warnings(spec, plan, failed), *_unlike_terms(fitted), *reference_warnings(fitted)],
        encoding={"by_type": plan.census.type},
        timings={"groups": round(time.time() - plan.started, 4)},
        version=VERSION,
    )
    return Finished(document, Attached(groups=attached))


def _unlike_terms(fitted: list[ResultDocument]) -> Iterator[Notice]:
    """Each group learns its own knots, means and reference levels, so one name may mean two things."""
    meanings: dict[str, set[str]] = {}
    for group in fitted:
        encoding: dict[str, Any] = group.encoding
        references = {v["expression"]: v["levels"][0] for v in encoding["variables"] if v["levels"]}
        for expression, learnt in (encoding["learnt"] | references).items():
            meanings.setdefault(expression, set()).add(str(learnt))
    if unlike := [label(parse_stored(expression)) for expression, seen in meanings.items() if len(seen) > 1]:
        yield Notice(
            code="groups_differ_in_terms",
            message=f"Each group has its own basis or reference level for {quoted_list(unlike)}, so those "
            "coefficients, and the intercept, cannot be compared across groups. Predictions can, and so can "
            "the marginal effects of a number.",
        )


def _warnings(spec: Spec, plan: _Plan, failed: list[FailedGroup]) -> Iterator[Notice]:
    yield from plan.warnings
    if count := plan.census.n_missing:
        yield Notice(
            code="missing_values", message=f"Left out {counted(count, 'row')} with no {quoted(spec.by)}."
        )
    if failed:
        yield Notice(
            code="failed_groups",
            message=f"{counted(len(failed), 'group')} of {len(plan.census.levels):,} could not be fitted: "
            f"{quoted_list(group.level for group in failed)}. In {quoted(failed[0].level)}: "
            f"{failed[0].error.message}",
        )
    if not plan.keeps_arrays:
        yield Notice(
            code="arrays_not_kept",
            message="The groups' draws or covariances would take too much memory, so they are not kept and "
            "predictions have no bands. For those, ask for fewer quantiles or replications, or fit one group "
            "with `subset`.",
        )
