"""Whether the groups of a job `by` a column measure their effects from one reference."""

from collections.abc import Iterator

from taubands.errors import Notice
from taubands.result import ResultDocument
from taubands.wording import listed, quoted

OBSERVED = "observed"


def _compared(result: ResultDocument) -> list[str]:
    """The reference and the other level, whose observed curves end the comparisons."""
    return [curve.term.removeprefix(OBSERVED)[1:-1] for curve in result.comparisons[-2:]]


def reference_warnings(results: list[ResultDocument]) -> Iterator[Notice]:
    """Each group takes its own first level by default, so one level may be on both sides of a difference."""
    options = results[0].spec.counterfactual
    if options is None or options.group is None:
        return
    pairs = [_compared(result) for result in results]
    where = {reference: result.level for (reference, _), result in zip(pairs, results, strict=True)}
    if len(where) == 1:
        return
    shared = sorted(set(pairs[0]).intersection(*pairs))
    if shared:
        advice = f"Set `reference` to {quoted(shared[0])}, which all groups have."
    else:
        advice = "They share no level, so mark the two sides in a column that has the same two values in all."
    examples = listed([f"{quoted(reference)} in {quoted(level)}" for reference, level in where.items()])
    yield Notice(
        code="groups_differ_in_reference",
        message=f"Each group takes its first value of {quoted(options.group)} as the reference: {examples}. "
        f"So the same effect may have opposite signs in two groups. {advice}",
    )
