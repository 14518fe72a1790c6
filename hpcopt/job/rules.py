"""Conditions on a point's values, as in `runs.skip`. They are interpreted here, and never run as Python."""

import ast
import functools
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.store import slabs
from hpcopt.store.study import Study

MOST_CHARACTERS, MOST_DEPTH = 2000, 50
_ROUNDING = 1e-14  # Numbers within this share of each other are equal, so that 0.1 + 0.2 is not above 0.3.
_NUMBER, _TEXT, _TRUTH = "a number", "a text", "true or false"
# A truth is 0, 1, or this for a comparison with an undefined number. Then `and` is the minimum and `or` the maximum,
# and `b == 0 or a / b > 2` is decided everywhere.
UNDECIDED = 0.5
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]+)`""")
_ALLOWED = "names, numbers, quoted texts, + - * / **, abs, min, max, comparisons, in [...], and, or, not"


def _difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    gap = np.where(a == b, 0.0, a - b)
    return np.where(np.abs(gap) < _ROUNDING * np.maximum(np.abs(a), np.abs(b)), 0.0, gap)


_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: lambda a, b: _difference(a, -b),
    ast.Sub: _difference,
    ast.Mult: np.multiply,
    ast.Div: lambda a, b: np.where(b == 0, np.nan, a / b),
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


class _Term(NamedTuple):
    """A checked part of a rule."""

    kind: str
    # This gives the values in a box of the grid, as floats that broadcast to it.
    over: Callable[[tuple[slice, ...]], np.ndarray]
    texts: frozenset[str] = frozenset()  # The term can have these texts as values.
    as_text: "_Term | None" = None  # Numbers among which a text such as "auto" stands use this to compare with texts.


def skipped_points(rules: list[str], study: Study, note: Callable[[str], None]) -> bytes:
    """Return a bit for each point, set where any of the rules holds, or nothing if no bit is set."""
    if not rules:
        return b""
    doubts: list[str] = []
    skipped = holds_at(rules, study, "runs.skip", doubts.append)
    if skipped.all():
        fault = f"runs.skip = {shorten(' or '.join(rules))} holds at every point, so nothing is left to run"
        raise InputError("\n".join([fault, *doubts]))
    for doubt in doubts:
        note(doubt)
    return np.packbits(skipped).tobytes() if skipped.any() else b""


def holds_at(rules: list[str], study: Study, key: str, note: Callable[[str], None]) -> np.ndarray:
    """Tell for each point whether any of the rules holds there. `key` is how messages name them."""
    if sum(map(len, rules)) > MOST_CHARACTERS:
        raise InputError(f"{key} may have at most {MOST_CHARACTERS:,} characters")
    checked = [Rule(text, study, key, note) for text in rules]
    holds = np.empty(study.points, bool)
    for start, stop in slabs.blocks(study.shape, 8) if study.axes else [(0, 1)]:
        (box,) = slabs.boxes(study.shape, start, stop)
        truths = functools.reduce(np.maximum, (rule.truths(box) for rule in checked))
        if len(undecided := np.flatnonzero(truths == UNDECIDED)):
            where = ", ".join(f"{name}={value!r}" for name, value in study.coordinates(start + undecided[0]).items())
            raise InputError(
                f"{key} cannot be decided{f' at {where}' * bool(where)}: it compares a number that is undefined "
                "there, as after a division by zero or where a default is no number. Settle that case too, as in "
                "`b == 0 or a / b > 2`"
            )
        holds[start:stop] = truths
    return holds


class Rule:
    """A rule is one checked condition. `named` has the full names of the parameters that it reads."""

    def __init__(self, text: str, study: Study, key: str, note: Callable[[str], None]) -> None:
        self._text, self._study, self._key, self._note = text, study, key, note
        self._codes: dict[str, int] = {}  # Texts are compared by these numbers.
        self._backquoted: dict[str, str] = {}
        self.named: set[str] = set()
        self._condition = self._parsed()

    def truths(self, box: tuple[slice, ...]) -> np.ndarray:
        """Return 0, 1 or UNDECIDED for each point in a box of the grid."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._condition.over(box), [part.stop - part.start for part in box]).ravel()

    def _parsed(self) -> _Term:
        if len(self._text) > MOST_CHARACTERS:
            raise InputError(f"{self._key} may have at most {MOST_CHARACTERS:,} characters")
        try:
            tree = ast.parse(f"({_QUOTED.sub(self._as_identifier, self._text)}\n)", mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            advice = f"Compare with ==, and put a name such as `lambda` in backquotes. It may use {_ALLOWED}"
            raise self._error(f"cannot read it. {advice}") from None
        return self._of_kind(_TRUTH, tree.body, 0)

    def _as_identifier(self, found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        self._backquoted[identifier := f"_backquoted{len(self._backquoted)}_"] = found[2]
        return identifier

    def _of_kind(self, kind: str, node: ast.expr, depth: int) -> _Term:
        if (term := self._term(node, depth + 1)).kind != kind:
            raise self._error(f"{self._shown(node)} is {term.kind}, where {kind} is expected")
        return term

    def _term(self, node: ast.expr, depth: int) -> _Term:
        def each(kind: str, *nodes: ast.expr) -> list[_Term]:
            return [self._of_kind(kind, one, depth) for one in nodes]

        if depth > MOST_DEPTH:
            raise self._error(f"it is nested more than {MOST_DEPTH} deep")
        match node:
            case ast.Constant(value=bool() | int() | float() | str() as value):
                return self._column(shorten(value), None, [value])
            case ast.Name(id=name):
                return self._named(self._backquoted.get(name, name))
            case ast.Attribute(value=ast.Name(id=section), attr=name):
                return self._named(f"{section}.{self._backquoted.get(name, name)}")
            case ast.BoolOp(op=op, values=values):
                return _fold(np.minimum if isinstance(op, ast.And) else np.maximum, _TRUTH, each(_TRUTH, *values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _negated(*each(_TRUTH, operand))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _applied(np.negative, *each(_NUMBER, operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _fold(_ARITHMETIC[type(op)], _NUMBER, each(_NUMBER, left, right))
            case ast.Call(func=ast.Name(id="abs"), args=[operand], keywords=[]):
                return _applied(np.abs, *each(_NUMBER, operand))
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=[_, _, *_] as operands, keywords=[]):
                return _fold(np.minimum if name == "min" else np.maximum, _NUMBER, each(_NUMBER, *operands))
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op], comparators=[ast.List([_, *_] as listed)]):
                term, *others = (self._term(one, depth + 1) for one in (node.left, *listed))
                if term.as_text:
                    pairs = [self._comparable(node, [term, other]) for other in others]
                    found = _fold(np.maximum, _TRUTH, [_equality(*pair) for pair in pairs])
                else:
                    term, *others = self._comparable(node, [term, *others])
                    found = _Term(_TRUTH, lambda box: _is_among(term.over(box), [one.over(box) for one in others]))
                return found if isinstance(op, ast.In) else _negated(found)
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                terms = [self._term(one, depth + 1) for one in (node.left, *node.comparators)]
                is_ordered = not all(isinstance(op, ast.Eq | ast.NotEq) for op in ops)
                if is_ordered and _as_compared(terms)[0].kind != _NUMBER:
                    raise self._error(f"{self._shown(node)} orders what is not a number: use == or !=")
                terms = self._comparable(node, terms)
                if len(terms) == 2 and not is_ordered:
                    return _equality(*terms) if isinstance(ops[0], ast.Eq) else _negated(_equality(*terms))
                return _Term(_TRUTH, lambda box: _chain(ops, [term.over(box) for term in terms]))
        raise self._error(f"{self._shown(node)} is not allowed. A rule may use {_ALLOWED}")

    def _comparable(self, node: ast.expr, terms: list[_Term]) -> list[_Term]:
        term, *others = _as_compared(terms)
        for other in others:
            if other.kind != term.kind:
                raise self._error(f"{self._shown(node)} compares {term.kind} with {other.kind}")
            # This is no error, since --set may have narrowed the axis.
            if term.texts and other.texts and term.texts.isdisjoint(other.texts):
                few, many = sorted((other.texts, term.texts), key=len)
                advice = suggest(min(few), sorted(many)[:1000])
                doubt = f"{self._key}: {shorten(min(few))} matches nothing in {self._shown(node)}"
                self._note(f"{doubt}. {advice}".rstrip())
        return [term, *others]

    def _named(self, name: str) -> _Term:
        """Look up a name. A coordinate comes before a parameter, so a labelled axis gives its label."""
        study = self._study
        known: dict[str, tuple[int | None, list[Any]]] = {key: (None, [value]) for key, value in study.fixed.items()}
        coordinates: dict[str, tuple[str, int, list[Any]]] = {}
        for position, axis in enumerate(study.axes):
            known |= {key: (position, column) for key, column in axis.parameters.items()}
            for one, key, column in zip(axis.names, axis.keys, axis.shown, strict=True):
                coordinates[one] = key, position, column
        if name in coordinates:
            self.named.add(coordinates[name][0])
            return self._column(name, *coordinates[name][1:])
        keys = [key for key in known if name in (key, key.partition(".")[2])]
        keys = [key for key in keys if known[key][0] is not None] or keys  # A swept one comes before a fixed namesake.
        if len(keys) > 1:
            raise self._error(f"{name} is ambiguous: write {' or '.join(keys)}")
        if keys:
            self.named.add(keys[0])
            return self._column(name, *known[keys[0]])
        if name in ("true", "false"):
            return self._column(name, None, [name == "true"])
        advice = suggest(name, [*coordinates, *(key.partition(".")[2] for key in known)])
        raise self._error(f"{name!r} is neither an axis nor a parameter, and a text needs quotes. {advice}".rstrip())

    def _column(self, name: str, position: int | None, values: list[Any]) -> _Term:
        """`values` lie along the axis at `position`, or else there is one for all points."""
        types, texts, as_text = set(map(type, values)), frozenset[str](), None
        words = {one for one in types if issubclass(one, str)}
        numbers = types & {int, float}
        if words and types - words <= {type(None)}:
            kind, texts = _TEXT, frozenset(values) - {None}
            values = [-1 if value is None else self._codes.setdefault(value, len(self._codes)) for value in values]
        elif types == {bool} or types <= {int, float, type(None)}:
            kind = _TRUTH if types == {bool} else _NUMBER
        elif types == {bool, type(None)}:
            kind, values = _TRUTH, [UNDECIDED if value is None else value for value in values]
        elif words and types - words == numbers:
            as_text = self._column(name, position, [value if isinstance(value, str) else None for value in values])
            kind, values = _NUMBER, [None if isinstance(value, str) else value for value in values]
        else:
            raise self._error(f"{name} has lists, tables or values of several kinds. Test the label of its axis")
        try:
            column = np.array(values, float)
        except OverflowError:
            raise self._error(f"{name} is too large") from None
        if position is None:
            return _Term(kind, lambda box: column.reshape(()), texts)
        shape = [-1] + [1] * (len(self._study.axes) - position - 1)
        return _Term(kind, lambda box: column[box[position]].reshape(shape), texts, as_text)

    def _shown(self, node: ast.expr) -> str:
        try:
            text = ast.unparse(node)
        except RecursionError:
            return "a part of it"
        return shorten(re.sub(r"_backquoted\d+_", lambda found: self._backquoted.get(found[0], found[0]), text))

    def _error(self, reason: str) -> InputError:
        return InputError(f"{self._key} = {shorten(self._text)}: {reason}")


def _as_compared(terms: list[_Term]) -> list[_Term]:
    return [term.as_text or term for term in terms] if any(term.kind == _TEXT for term in terms) else terms


def _equality(a: _Term, b: _Term) -> _Term:
    """A text that stands among numbers is equal to no number."""

    def over(box: tuple[slice, ...]) -> np.ndarray:
        equal = _compared(ast.Eq, a.over(box), b.over(box))
        if a.as_text or b.as_text:
            left, right = (term.as_text.over(box) if term.as_text else -1 for term in (a, b))
            return np.where(np.maximum(left, right) >= 0, left == right, equal)
        return equal

    return _Term(_TRUTH, over)


def _applied(function: Callable[..., Any], term: _Term) -> _Term:
    return _Term(term.kind, lambda box: function(term.over(box)))


def _negated(term: _Term) -> _Term:
    return _applied(lambda truths: 1 - truths, term)


def _fold(function: Callable[..., Any], kind: str, terms: list[_Term]) -> _Term:
    return _Term(kind, lambda box: functools.reduce(function, (term.over(box) for term in terms)))


def _compared(op: type, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    gap = _difference(a, b)
    return np.where(np.isnan(gap), UNDECIDED, _COMPARISONS[op](gap, 0))


def _chain(ops: list[ast.cmpop], values: list[np.ndarray]) -> np.ndarray:
    links = (_compared(type(op), *pair) for op, pair in zip(ops, itertools.pairwise(values), strict=True))
    return functools.reduce(np.minimum, links)


def _is_among(value: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.maximum, (_compared(ast.Eq, value, other) for other in others))
