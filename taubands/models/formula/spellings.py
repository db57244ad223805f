"""Instruments as other programs write them. A spelling that can mean nothing else is translated."""

from collections.abc import Iterator
from itertools import pairwise

from taubands.models.formula import functions
from taubands.models.formula.parser import Token, tokenize


def with_depths(text: str) -> Iterator[tuple[Token, int]]:
    """Each token with the number of brackets around it. A bracket is not around itself."""
    depth = 0
    for token in tokenize(text):
        depth -= token.text in (")", "]")
        yield token, depth
        depth += token.text in ("(", "[")


def outermost(text: str, signs: tuple[str, ...]) -> list[Token]:
    return [token for token, depth in with_depths(text) if not depth and token.text in signs]


def summands(section: str) -> list[str]:
    """The parts of a section between its outermost plus signs: `firm + year` gives `firm` and `year`."""
    cuts = [token.at for token in outermost(section, ("+",))]
    return [section[i + 1 : j].strip() for i, j in zip([-1, *cuts], [*cuts, len(section)], strict=True)]


def _joined(terms: str) -> str:
    """Stata's `z1 z2` is `z1 + z2`."""
    tokens = [token for token, depth in with_depths(terms) if not depth]
    cuts = [
        token.at
        for before, token in pairwise(tokens)
        if token.kind in ("name", "column") and (before.kind in ("name", "column") or before.text == ")")
    ]
    return " + ".join(terms[i:j].strip() for i, j in pairwise([0, *cuts, len(terms)]))


def from_brackets(formula: str) -> str:
    """Stata's `y ~ x (d = z)` and linearmodels' `y ~ x + [d ~ z]`, as `y ~ x | d ~ z`."""
    tokens = list(with_depths(formula))
    outer = [i for i, (_, depth) in enumerate(tokens) if not depth]
    tildes = [i for i in outer if tokens[i][0].text == "~"]
    for first, last in pairwise(outer if len(tildes) == 1 else []):
        opening, closing = tokens[first][0], tokens[last][0]
        if first < tildes[0] or opening.text not in ("(", "[") or closing.kind == "end":
            continue
        signs = [token for token, depth in tokens[first:last] if depth == 1 and token.text in ("=", "~")]
        if len(signs) != 1 or not _stands_alone(tokens[first - 1][0], opening, tokens[last + 1][0]):
            continue
        before = formula[: opening.at].rstrip().removesuffix("+").removesuffix("|").rstrip()
        after = formula[closing.at + 1 :].strip().removeprefix("+").strip()
        start = tokens[tildes[0]][0].at + 1
        terms = before[start:].strip()
        link = " " if after[:1] in ("|", "-", "") else " + "
        terms = f"{terms}{link}{after}" if terms or link == " " else after
        endogenous, instruments = formula[opening.at + 1 : signs[0].at], formula[signs[0].at + 1 : closing.at]
        terms = f"1 {terms.strip()}" if terms.strip()[:1] in ("|", "") else terms
        return f"{before[:start]} {_joined(terms)} | {_joined(endogenous)} ~ {_joined(instruments)}"
    return formula


def _stands_alone(before: Token, opening: Token, after: Token) -> bool:
    """Whether a bracket is a term of its own, and not the arguments of a function."""
    if after.kind == "sign" and after.text not in ("+", "-", "|"):
        return False
    if before.kind == "name":
        return before.at + len(before.text) < opening.at and not functions.is_function(before.text)
    return before.kind != "sign" or before.text in ("~", "+", "|", ")")


def from_ivreg(response: str, regressors: str, exogenous: str) -> str | None:
    """What `y ~ x + d | x + z` or `y ~ x + d | . - d + z` means to R's ivreg; None if it would be no model.

    Only the second is sure, since the first may also absorb the factors x and z.
    """

    def key(term: str) -> tuple[str, ...]:
        return tuple(token.text for token in tokenize(term))

    terms = {key(term): term for term in summands(regressors)}
    listed = {key(term): term for term in summands(exogenous)}
    if update := next((found for found in listed if found[:2] == (".", "-")), None):
        text = listed.pop(update)
        cuts = [*(token.at for token in outermost(text, ("-",))), len(text)]
        removed = {key(text[i + 1 : j]) for i, j in pairwise(cuts)}
        if not removed <= terms.keys():
            return None
        listed |= {found: term for found, term in terms.items() if found not in removed}
    controls = [term for found, term in terms.items() if found in listed or term in ("0", "1")]
    endogenous = [term for term in terms.values() if term not in controls]
    instruments = [term for found, term in listed.items() if found not in terms and term != "1"]
    if not (update or terms.keys() & listed.keys()) or not 0 < len(endogenous) <= len(instruments):
        return None
    return (
        f"{response} ~ {' + '.join(controls) or '1'} | {' + '.join(endogenous)} ~ {' + '.join(instruments)}"
    )
