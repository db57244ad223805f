"""A formula's text, split at its bars as fixest does: `y ~ x | firm + year | d ~ z1 + z2`."""

from dataclasses import dataclass

from taubands.limits import Limits
from taubands.models.formula.parser import check_text
from taubands.models.formula.spellings import from_brackets, from_ivreg, outermost
from taubands.models.formula.syntax import formula_error

_FORMS = "The forms are `y ~ x | firm`, `y ~ x | d ~ z` and `y ~ x | firm | d ~ z`."
_THREE_PARTS = " For the instruments of ivreg's `y ~ x | d | z`, write `~` in place of the second bar."


@dataclass(frozen=True)
class Sections:
    formula: str  # All before the first bar, as it was written, so that positions in messages hold.
    response: str
    terms: str
    absorbed: str | None = None
    endogenous: str | None = None
    instruments: str | None = None
    whole: str = ""  # The formula that was split, after any other spelling of instruments was translated.


def split_sections(formula: str, limits: Limits | None = None) -> Sections:
    """A bar inside brackets, or in the response, is a logical or. The sections are not parsed here."""
    check_text(formula, limits or Limits())
    return _split(from_brackets(formula))


def _split(formula: str) -> Sections:
    marks = outermost(formula, ("~", "|"))
    tilde = next((i for i, mark in enumerate(marks) if mark.text == "~"), None)
    if tilde is None or not formula[: marks[tilde].at].strip():
        raise formula_error("a formula is a response, `~` and the terms, as in `y ~ x + z`.", 0)
    marks = marks[tilde:]
    shape = "".join(mark.text for mark in marks)
    ends = [*(mark.at for mark in marks[1:]), len(formula)]
    texts = [formula[mark.at + 1 : end].strip() for mark, end in zip(marks, ends, strict=True)]
    if shape not in ("~", "~|", "~|~", "~||~"):
        fits = (
            i for i in range(len(marks)) if not any(s.startswith(shape[: i + 1]) for s in ("~|~", "~||~"))
        )
        mark = marks[next(fits, -1)]
        hint = _THREE_PARTS if shape == "~||" else ""
        raise formula_error(f"this `{mark.text}` is out of place. {_FORMS}{hint}", mark.at)
    for mark, text in zip(marks, texts, strict=True):
        if not text:
            hint = " For no terms, write `1`." if mark is marks[0] else f" {_FORMS}"
            raise formula_error(f"nothing follows this `{mark.text}`.{hint}", mark.at)
    absorbed = texts[1] if shape in ("~|", "~||~") and texts[1] != "0" else None
    endogenous, instruments = texts[-2:] if shape.count("~") == 2 else (None, None)
    response = formula[: marks[0].at].strip()
    is_update = shape == "~|" and outermost(texts[1], (".",))
    if is_update and (translated := from_ivreg(response, *texts)):
        return _split(translated)
    plain = formula[: ends[0]].rstrip()
    return Sections(plain, response, texts[0], absorbed, endogenous, instruments, formula)
