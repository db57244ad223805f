"""What a counterfactual result means, in plain words."""

import numpy as np

from taubands.analyses.counterfactual.reported import Reported
from taubands.options.counterfactual import Counterfactual
from taubands.tables.columns import level_name
from taubands.wording import counted, listed, quoted


def write_notes(options: Counterfactual, reported: Reported, response: str) -> list[str]:
    describe = {"decomposition": _decomposition, "treatment": _treatment, "policy": _policy}[options.kind]
    notes = [*describe(options, reported, quoted(response)), _fit(options, reported)]
    if reported.options.replications:
        notes.append(
            "An effect compares two distributions at the same rank, not the same people. If it is never "
            "negative, the first dominates the second over these quantiles: that is what `positive_effect` "
            "tests, and `negative_effect` tests the reverse."
        )
    return notes + _statistics(options, reported, response)


def _groups(options: Counterfactual, reported: Reported) -> tuple[str, str, list[str]]:
    groups, name = reported.study.groups, quoted(options.group)
    sized = [f"{name} = {quoted(g.level)} ({counted(g.rows.stop - g.rows.start, 'row')})" for g in groups]
    return quoted(groups[0].level), quoted(groups[1].level), sized


def _decomposition(options: Counterfactual, reported: Reported, response: str) -> list[str]:
    zero, one, sized = _groups(options, reported)
    return [
        f"The reference group is {sized[0]}, and {sized[1]} is compared with it. `total` is each quantile "
        f"of {response} for {one}, less that for {zero}.",
        f"`counterfactual` is the distribution that rows with the covariates of {one} would have under the "
        f"model of {zero}. `composition`, which is that less the reference, is the part of the total that "
        "comes from different covariates. `structure` is the rest: different outcomes at the same "
        "covariates, and whatever the model leaves out. The other reference gives another split.",
    ]


def _treatment(options: Counterfactual, reported: Reported, response: str) -> list[str]:
    zero, one, sized = _groups(options, reported)
    if options.population == "all":
        meaning = (
            f"`treatment` is each quantile of {response} if everyone were {one}, less that if everyone were "
            f"{zero}. These two counterfactuals apply each group's model to the covariates of all rows."
        )
    else:
        meaning = (
            f"`treatment` is each quantile of {response} among the treated, less what it would be were they "
            f"{zero}. That `counterfactual` applies the reference's model to the covariates of the treated."
        )
    return [
        f"The reference, or untreated, group is {sized[0]}, and the treated group is {sized[1]}.",
        f"{meaning} The effect is causal only if treatment is as good as random given the covariates.",
    ]


def _policy(options: Counterfactual, reported: Reported, response: str) -> list[str]:
    changes = [
        f"{quoted(column)} to {quoted(level_name(value))}" for column, value in (options.set or {}).items()
    ]
    return [
        f"The policy sets {listed(changes, 10)}. `change` is each quantile of {response} under it "
        "(`counterfactual`), less that with the covariates as they are (`fitted`, the reference). It is "
        "causal only if the policy leaves the distribution at given covariates as it is."
    ]


def _fit(options: Counterfactual, reported: Reported) -> str:
    taus, groups = reported.layout.taus, reported.study.groups
    fitted = reported.estimates[[reported.study.fitted(g) for g in range(len(groups))]]
    gaps = np.abs(fitted - reported.observed)[:, : len(taus)]
    group, place = np.unravel_index(gaps.argmax(), gaps.shape)
    where = f"at the quantile {taus[place]:g}" + f" of {groups[group]}" * (len(groups) > 1)
    return (
        f"A fitted distribution pools {options.grid_size - 2 * options.trimmed} conditional quantiles of "
        f"every row. It differs from the observed one by at most {gaps.max():.3g}, {where}."
    )


def _statistics(options: Counterfactual, reported: Reported, response: str) -> list[str]:
    layout = reported.layout
    if options.tail:
        return [f"`trim` leaves the outer {options.tail:g} of each tail unknown, so there are no moments."]
    note = f"The mean and variance are those of {quoted(response)}"
    gini = len(layout.taus) + [each.name for each in layout.statistics].index("gini")
    if np.isnan(reported.observed[:, gini]).any() and np.isnan(reported.estimates[:, gini]).any():
        note += ", whose negative values leave no Gini coefficient; if it is a logarithm, set `logged`."
    else:
        note += f", and the Gini coefficient that of {quoted(layout.income)}."
    return [
        f"{note} These and the shares take in the far tails that the grid cuts, from the rows there. "
        "A tail so rare that no row lies in it is in neither the estimates nor their errors."
    ]
