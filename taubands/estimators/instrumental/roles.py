"""Which terms of `y ~ x | d ~ z` are controls, which is endogenous and which are instruments.

One model of all three is learnt, so that they share their rows, levels and knots. It is then taken apart.
"""

from dataclasses import dataclass

from taubands.errors import InputError, Notice
from taubands.limits import Limits
from taubands.models.formula.coding import Block, design_width, term_names
from taubands.models.formula.functions import names_read
from taubands.models.formula.parser import parse_stored, tokenize
from taubands.models.formula.resolve import Schema
from taubands.models.formula.sections import Sections, split_sections
from taubands.models.formula.syntax import Node, formula_error, label, spell
from taubands.models.model import Model
from taubands.models.plan import Plan, plan_model
from taubands.spec import Spec
from taubands.wording import quoted, quoted_list

Term = frozenset[str]  # The expressions of its variables.


def joined_formula(sections: Sections) -> str:
    """`y ~ x + d + z`, with each part in its old place, so that positions in messages hold."""
    formula = sections.whole
    if dot := next((token for token in tokenize(formula) if token.text == "."), None):
        raise formula_error(
            "with instruments, `.` could stand for any of three parts. Name the columns.", dot.at
        )
    d, z, formula = sections.endogenous or "", sections.instruments or "", formula.rstrip()
    z_start = len(formula) - len(z)
    d_end = len(formula[: formula.rindex("~", 0, z_start)].rstrip())
    return f"{f'{sections.formula}+':<{d_end - len(d)}}{d}{'+':<{z_start - d_end}}{z}"


def _refusal(message: str, code: str = "invalid_formula") -> InputError:
    return InputError(message, code, "/formula")


def _several(found: str) -> InputError:
    return _refusal(f"{found} Only one endogenous regressor is supported.", "several_endogenous_terms")


def _terms(plan: Plan) -> dict[Term, list[Node]]:
    terms = ([plan.variables[index] for index, _ in block] for block in plan.blocks)
    return {frozenset(map(spell, nodes)): nodes for nodes in terms}


def _name(nodes: list[Node]) -> str:
    return ":".join(map(label, nodes))


@dataclass(frozen=True)
class Roles:
    """`structure` is the plan of `y ~ x + d`."""

    structure: Plan
    endogenous: Term
    instruments: dict[Term, list[Node]]


def plan_roles(spec: Spec, schema: Schema, limits: Limits) -> Roles:
    """Raises InputError unless there is one endogenous term, with an instrument."""
    sections = split_sections(spec.formula or "", limits)

    def plan(terms: str) -> Plan:
        formula = f"{sections.response}~{terms}"
        return plan_model(spec.model_copy(update={"formula": formula}), schema, limits, {}, None)

    d, z = plan(f"{sections.endogenous}+1"), plan(f"{sections.instruments}+1")
    structure, controls = plan(f"{sections.terms}+{sections.endogenous}"), plan(f"{sections.terms}+1")
    whole = plan(f"{sections.terms}+{sections.endogenous}+{sections.instruments}")
    if not d.blocks:
        raise _refusal("The formula names no endogenous regressor: write `y ~ x | d ~ z`.")
    if len(d.blocks) > 1:
        raise _several(f"The formula instruments {quoted_list(map(_name, _terms(d).values()))}.")
    ((endogenous, nodes),) = _terms(d).items()
    if not z.blocks:
        raise _refusal(f"{quoted(_name(nodes))} has no instrument: write `y ~ x | d ~ z`.", "no_instrument")
    # In `z * g`, a control g comes along unasked.
    margins = {term for term in _terms(controls) if any(term < other for other in _terms(z))}
    removes = set(_terms(whole)) != {*_terms(controls), endogenous, *_terms(z)}
    if (
        removes
        or d.offsets
        or z.offsets
        or not plan(f"{sections.endogenous}+{sections.instruments}").intercept
    ):
        raise _refusal("Offsets, and the removal of a control or of the intercept, belong before the bar.")
    for term, others in _terms(controls).items():
        if term == endogenous:
            raise _refusal(
                f"{quoted(_name(nodes))} is endogenous, so leave it out of the terms before the bar."
            )
        if set(names_read(*nodes)) <= set(names_read(*others)):
            raise _several(
                f"{quoted(_name(others))} depends on {quoted(_name(nodes))}, so it is endogenous too."
            )
    return Roles(
        structure, endogenous, {term: nodes for term, nodes in _terms(z).items() if term not in margins}
    )


@dataclass(frozen=True)
class Parts:
    """`structure` has the controls and then d. `whole` encodes those, and then the `instruments`' columns."""

    structure: Model
    whole: Model
    instruments: dict[str, int]  # The columns that each takes.


def _own_instruments(roles: Roles) -> list[Notice]:
    """An instrument that is made from the regressor itself is as endogenous as that is."""
    regressor = _terms(roles.structure)[roles.endogenous]
    read = set(names_read(*regressor))
    own = [_name(nodes) for nodes in roles.instruments.values() if read <= set(names_read(*nodes))]
    message = (
        f"{quoted(_name(regressor))} instruments itself, through {quoted_list(own)}. So the fit treats it as "
        "exogenous, and keeps the bias of a plain fit. List only instruments from outside the model."
    )
    return [Notice(code="own_instrument", message=message)] if own else []


def take_apart(model: Model, roles: Roles) -> Parts:
    plan, places = roles.structure, {variable.expression: j for j, variable in enumerate(model.variables)}
    kept = [places[spell(node)] for node in plan.variables]
    variables, widths = [model.variables[j] for j in kept], [variable.width for variable in model.variables]

    def term_of(block: Block) -> Term:
        return frozenset(model.variables[index].expression for index, _ in block)

    def in_model(block: Block) -> Block:
        return [(kept[index], skip) for index, skip in block]

    blocks = sorted(plan.blocks, key=lambda block: term_of(in_model(block)) == roles.endogenous)
    if (width := design_width(False, [in_model(blocks[-1])], widths)) != 1:
        name = quoted(_name([plan.variables[index] for index, _ in blocks[-1]]))
        if not width:
            raise _refusal(f"{name} is the same in every row used, so it has no effect.", "not_identified")
        raise _several(f"{name} takes {width} columns.")
    terms = term_names(plan.intercept, blocks, variables)
    read = names_read(*plan.variables, *map(parse_stored, model.offsets))
    predictors = {name: kind for name, kind in model.predictors.items() if name in read}
    structure = {"terms": terms, "variables": variables, "blocks": blocks, "predictors": predictors}
    model = model.model_copy(update={"warnings": model.warnings + _own_instruments(roles)})
    outside = [block for block in model.blocks if term_of(block) in roles.instruments]
    whole = {
        "terms": terms + term_names(False, outside, model.variables),
        "blocks": [*map(in_model, blocks), *outside],
    }
    return Parts(
        model.model_copy(update=structure),
        model.model_copy(update=whole),
        {_name(roles.instruments[term_of(block)]): design_width(False, [block], widths) for block in outside},
    )
