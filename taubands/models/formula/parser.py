"""Text to syntax tree, with R's precedence. Time is linear in the length, and nesting is bounded."""

import math
import re
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from taubands.errors import InputError, LimitError
from taubands.limits import Limits
from taubands.models.formula import dialects, syntax
from taubands.models.formula.syntax import Node, formula_error
from taubands.wording import quoted

_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>(?:(?:splines|stats|base)::)?{syntax.NAME})
    |(?P<column>`(?:[^`\\]|\\.)*`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<sign>\*\*|%in%|%/?%|[=!<>]=|[-+*/:^~()\[\],=<>&|!])""",
    re.VERBOSE | re.DOTALL,
)
_LEVELS = [
    ("|",),
    ("&",),
    ("!",),
    syntax.COMPARISONS,
    ("+", "-"),
    ("*", "/"),
    ("%in%", "%%", "%/%"),
    (":",),
    (),
    ("^",),
]
_PRECEDENCE = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs if sign != "!"}
_PREFIXES = {"!": _LEVELS.index(("!",)), "+": _LEVELS.index(()), "-": _LEVELS.index(())}
_WORDS = {"and": "&", "or": "|", "in": "%in%"}
# Whatever the limits say, a tree stays shallow enough for Python's stack.
_DEEPEST = 100
_BACK_QUOTE_HINT = "A column name with spaces or signs goes in back quotes."


class Token(NamedTuple):
    kind: str
    text: str
    at: int


def tokenize(formula: str) -> list[Token]:
    tokens, at = [], 0
    while at < len(formula):
        match = _TOKEN.match(formula, at)
        if match is None:
            if formula[at] in "`'\"":
                raise formula_error("this quote is never closed.", at)
            hint = dialects.sign_hint(formula, at) or _BACK_QUOTE_HINT
            raise formula_error(f"{quoted(formula[at])} has no meaning here. {hint}", at)
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], at))
        at = match.end()
    return [*tokens, Token("end", "", at)]


def _with_signs(tokens: list[Token]) -> list[Token]:
    """`and`, `or`, `in` and `not` become signs where no column could stand, so they hide none."""
    read: list[Token] = []
    for token, following in pairwise([*tokens, tokens[-1]]):
        word = token.text.lower() if token.kind == "name" else ""
        follows_value = bool(read) and (read[-1].kind != "sign" or read[-1].text in (")", "]"))
        leads_value = following.kind not in ("sign", "end") or following.text in ("(", "!")
        if follows_value and word in _WORDS:
            token = Token("sign", _WORDS[word], token.at)
        elif word == "not" and leads_value and not follows_value and following.text.lower() not in _WORDS:
            token = Token("sign", "!", token.at)
        read.append(token)
    return read


def _unquote(text: str) -> str:
    return re.sub(r"""\\([\\`"'])""", r"\1", text[1:-1])


class _Parser:
    def __init__(self, text: str, max_depth: int) -> None:
        self._tokens, self._position = _with_signs(tokenize(text)), 0
        self._max_depth, self._depth, self._height = max_depth, 0, 0

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def _accept(self, sign: str) -> bool:
        found = self.next.text == sign
        self._position += found
        return found

    def expect(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._unexpected(quoted(sign) if sign else "an operator")

    def _unexpected(self, wanted: str) -> InputError:
        token = self.next
        found = "the formula ends" if token.kind == "end" else f"{quoted(token.text)} stands"
        hint = f" {_BACK_QUOTE_HINT}" if token.kind in ("name", "number") else ""
        before = self._tokens[self._position - 1]
        if token.kind == "name" and re.fullmatch(r"[0-9]+\.", before.text):
            hint = f" For Stata's indicator, write {quoted(f'I({token.text} == {before.text[:-1]})')}."
        elif token.text.lower() == "not":
            hint = " For values outside a list, write `!(x %in% c(1, 2))`."
        elif token.text == "=":
            hint = " To compare, write `==`."
        elif token.text == before.text and token.text in ("&", "|"):
            hint = f" Write a single `{token.text}`."
        return formula_error(f"{found} where {wanted} is needed.{hint}", token.at)

    def expression(self, lowest: int = 0) -> Node:
        self._height += 1
        node = self._operand()
        while (level := _PRECEDENCE.get(self.next.text, -1)) >= lowest:
            rest = []
            while _PRECEDENCE.get(self.next.text) == level:
                sign = self._take().text
                # A power binds from the right.
                rest.append((sign, self._nested(level) if sign == "^" else self.expression(level + 1)))
            node = syntax.Chain(node.at, node, tuple(rest))
        self._height -= 1
        return node

    def _nested(self, lowest: int = 0) -> Node:
        self._depth += 1
        if self._depth > self._max_depth or self._height > _DEEPEST:
            raise LimitError(
                f"At character {self.next.at + 1} the formula nests too deeply: "
                f"`max_formula_depth` is {self._max_depth}.",
                "formula_too_deep",
                "/formula",
            )
        node = self.expression(lowest)
        self._depth -= 1
        return node

    def _operand(self) -> Node:
        kind, text, at = self.next
        if kind == "end" or (kind == "sign" and text not in (*_PREFIXES, "(", "[")):
            raise self._unexpected("a column or a number")
        self._take()
        if text in _PREFIXES:
            return syntax.Unary(at, text, self._nested(_PREFIXES[text]))
        if text == "(":
            inner = self._nested()
            self.expect(")")
            return syntax.Group(at, inner)
        if text == "[":
            return syntax.Call(at, "c", self._arguments("]"))
        if kind == "name" and self._accept("("):
            return dialects.translated(syntax.Call(at, text, self._arguments(")")))
        return _leaf(kind, text, at)

    def _arguments(self, closing: str) -> tuple[tuple[str | None, Node], ...]:
        arguments: list[tuple[str | None, Node]] = []
        while not self._accept(closing):
            if arguments and not self._accept(","):
                raise self._unexpected(f"`,` or `{closing}`")
            keyword = None
            if self.next.kind == "name" and self._tokens[self._position + 1].text == "=":
                keyword = self._take().text
                self._take()
            arguments.append((keyword, self._nested()))
        return tuple(arguments)


def _leaf(kind: str, text: str, at: int) -> Node:
    if kind == "number":
        if not math.isfinite(float(text)):
            raise formula_error(f"{quoted(text)} is too large a number.", at)
        return syntax.Number(at, float(text))
    if kind == "text":
        return syntax.Text(at, _unquote(text))
    if kind == "column":
        return syntax.Column(at, _unquote(text))
    if text in syntax.BOOLEANS:
        return syntax.Boolean(at, syntax.BOOLEANS[text])
    return syntax.Dot(at) if text == "." else syntax.Column(at, text)


def check_text(formula: str, limits: Limits) -> None:
    if len(formula) > limits.max_formula_length:
        raise LimitError(
            f"The formula has {len(formula):,} characters; `max_formula_length` is "
            f"{limits.max_formula_length:,}.",
            "formula_too_long",
            "/formula",
        )
    if surrogate := re.search("[\ud800-\udfff]", formula):
        raise formula_error("this is not valid Unicode.", surrogate.start())


def parse_expression(expression: str, limits: Limits) -> Node:
    """The tree of a calculation or a condition that stands beside a formula."""
    check_text(expression, limits)
    parser = _Parser(expression, limits.max_formula_depth)
    node = parser.expression()
    parser.expect("")
    return node


def parse_formula(formula: str, limits: Limits) -> tuple[Node, Node]:
    """The trees on the left and the right of the tilde."""
    check_text(formula, limits)
    parser = _Parser(formula, limits.max_formula_depth)
    if "~" not in formula or parser.next.text == "~":
        raise formula_error("a formula is a response, `~` and the terms, as in `y ~ x + z`.", 0)
    response = parser.expression()
    parser.expect("~")
    terms = parser.expression()
    parser.expect("")
    return response, terms


@lru_cache(maxsize=4096)
def parse_stored(expression: str) -> Node:
    """The tree of an expression that `spell` wrote."""
    return _Parser(expression, _DEEPEST).expression()
