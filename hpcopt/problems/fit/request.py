"""A job's [fit] section, checked against the model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.models.base import Model
from hpcopt.parameters import Flag, OneOf, Parameter, Parsed, resolve, whole
from hpcopt.parameters.arrays import ArrayParameter, entry_names, same_limits
from hpcopt.problems.likelihood.terms import NOISES
from hpcopt.problems.variables import Range

MOST_FREE = 100
_SIZES = Range(1e-2, 1e8, scale="log")


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise ValueError
    return dict(value)


def _number_or_name(number: Parameter, names: str) -> Parameter:
    expected = f"{number.expected()}, or {names}"
    return Parsed(None, lambda value: _text(value) if isinstance(value, str) else number.clean(value), expected)


_ANY, _HEADING = Parsed(None, lambda value: value), Parsed(None, _text, "the heading of a column")
_KEYS = {
    "data": _ANY,
    "time": Parsed(None, lambda value: value if value == "" else _text(value), "the heading of a column"),
    "start": _ANY,
    "lead": _number_or_name(Parameter(0, at_least=0), "the name of a parameter"),
    "end": _ANY,
    "by": _HEADING,
    "intervals": OneOf("profile", ("profile", "none")),
    "bootstrap": whole(200, 0, 100_000),
    "free": Parsed(None, _table, "a table of parameters and their bounds, such as beta = [0.1, 10]"),
    "observe": Parsed(None, _table, 'a table of columns and what they measure, such as cases = { of = "I" }'),
}
_DISPERSION = _number_or_name(Parameter(1, above=0), "the name of a column or a parameter")
PREVIOUS_ROW, PREVIOUS_VALUE = "previous_row", "previous_value"
_LENGTH = Parameter(1, above=0)
_SPAN = Parsed(
    None,
    lambda value: value if isinstance(value, str) and value in (PREVIOUS_ROW, PREVIOUS_VALUE) else _LENGTH.clean(value),
    f'the time that each value covers, above 0, or "{PREVIOUS_ROW}" or "{PREVIOUS_VALUE}"',
)
_OBSERVED = {
    "of": Parsed(None, _text, "the name of a state or an output"),
    "change": Flag(False),
    "span": _SPAN,
    "noise": OneOf("normal", NOISES),
    "sd": _DISPERSION,
    "size": _DISPERSION,
}
_RANGE = {
    "start": Parameter(None),
    "stop": Parameter(None),
    "scale": OneOf("linear", ("linear", "log")),
    "integer": Flag(False),
}


class Measure(NamedTuple):
    """One observed column."""

    heading: str
    of: str
    change: bool
    noise: str
    dispersion: float | str | None  # The sd or size is a number, a column or a parameter. Poisson noise has none.

    @property
    def is_count(self) -> bool:
        return self.noise in ("poisson", "negative_binomial")

    def as_stored(self) -> dict[str, Any]:
        return dict(zip(("heading", "of", "change", "noise", "spread"), self, strict=True))


class FitRequest:
    def __init__(self, table: Mapping[str, Any], model: Model, is_searched: bool = True) -> None:
        self.keys = keys = resolve(_KEYS, table, "fit")
        self.is_searched = is_searched
        for name in ("data", "time", "free", "observe"):
            if keys[name] is None:
                expected = "a file" if name == "data" else _KEYS[name].expected()
                raise InputError(f"fit.{name} is missing: expected {expected}")
        if keys["start"] is not None and keys["lead"] is not None:
            raise InputError("fit.start and fit.lead both say where t = 0 is: remove one")
        if 0 < keys["bootstrap"] < 40:
            raise InputError(f"fit.bootstrap = {keys['bootstrap']}: a 95 % band needs at least 40 refits. 0 makes none")
        self._model, self.lead = model, keys["lead"]
        free = {entry: given for name, given in keys["free"].items() for entry in self._entries(name) or [name]}
        if len(free) > MOST_FREE:
            raise InputError(f"fit.free has {len(free)} parameters; the limit is {MOST_FREE}")
        free |= {name: given for name, given in keys["free"].items() if name in free}  # An entry overrides its array.
        self.free = {name: _range(f"fit.free.{name}", given) for name, given in free.items()}
        self.free_entries = [name for name in self.free if name in self._entries(name.partition("[")[0])]
        self.spans: dict[str, float | str] = {}  # This gives the span of each heading that has one.
        self.measures = [self._measure(heading, given) for heading, given in keys["observe"].items()]
        for name in self.free:
            self._check_free(name)
        known = [*self.free, *model.parameters]
        if isinstance(self.lead, str) and self.lead not in known:
            hint = suggest(self.lead, known)
            raise InputError(f"fit.lead = {self.lead!r} is no parameter of the model or of fit.free. {hint}")
        named = [one for one in self.measures if isinstance(one.dispersion, str) and one.dispersion not in known]
        self.dispersion_columns = {str(one.dispersion): f"fit.observe.{one.heading}" for one in named}
        self.sds: list[str] = []  # These sds have a closed form, and so are no variables of the search.
        self.variables = dict(self.free)
        self.measures = [self._estimated(one) for one in self.measures]

    def _entries(self, name: str) -> list[str]:
        """Return the names of an array parameter's entries, which are fitted one by one."""
        parameter = self._model.parameters.get(name)
        return entry_names(name, parameter.default.array.shape) if isinstance(parameter, ArrayParameter) else []

    def _measure(self, heading: str, given: Any) -> Measure:
        key, names = f"fit.observe.{heading}", [*self._model.state_names, *self._model.outputs]
        if not isinstance(given, str | Mapping):
            raise InputError(f'{key} = {shorten(given)}: expected a table such as {{ of = "{names[0]}" }}')
        found = resolve(_OBSERVED, {"of": given} if isinstance(given, str) else given, key)
        if found["of"] not in names:
            hint = suggest(str(found["of"]), names)
            raise InputError(f"{key}.of = {found['of']!r}: expected a state or an output. {hint}")
        dispersion = {"poisson": None, "negative_binomial": "size"}.get(found["noise"], "sd")
        for name in ("sd", "size"):
            if found[name] is not None and name != dispersion:
                raise InputError(f"{key}.{name} does not go with noise = {found['noise']!r}")
        if (span := found["span"]) is not None:
            if not found["change"]:
                raise InputError(f"{key}.span is the time that a change covers, so it needs change = true")
            if not (self._model.is_continuous or isinstance(span, str) or span % 1 == 0):
                raise InputError(f"{key}.span is {span:g}: expected a whole number, since the model moves in steps")
            self.spans[heading] = span if isinstance(span, str) else float(span)
        return Measure(heading, found["of"], found["change"], found["noise"], dispersion and found[dispersion])

    def _declared(self, name: str) -> Parameter | None:
        if name in self.free_entries:
            return same_limits(Parameter, self._model.parameters[name.partition("[")[0]])
        return self._model.parameters.get(name)

    def limits(self, name: str) -> list[Parameter]:
        """Return all that a value of a variable or of an estimated sd must satisfy."""
        is_dispersion = any(one.dispersion == name for one in self.measures)
        roles = [Parameter(1, above=0)] * is_dispersion + [Parameter(0, at_least=0)] * (name == self.lead)
        return [*roles, self._declared(name) or Parameter(0)]

    def _check_free(self, name: str) -> None:
        key, bounds, model = f"fit.free.{name}", self.free[name], self._model
        is_dispersion = any(one.dispersion == name for one in self.measures)
        parameter = self._declared(name)
        if parameter is None and not is_dispersion and name != self.lead:
            raise InputError(f"{key}: the model has no such parameter. {suggest(name, model.parameters)}")
        if name in model.derived:
            raise InputError(f"{key}: a derived quantity has that name")
        if parameter is not None:
            if type(parameter) is not Parameter:
                raise InputError(f"{key}: only a parameter that is one number can be fitted")
            if parameter.integer:
                self.free[name] = bounds = Range(bounds.low, bounds.high, scale=bounds.scale, integer=True)
            for side in (bounds.low, bounds.high):
                parameter.check(f"a bound of {key}", side)
        if bounds.low == bounds.high and self.is_searched:
            raise InputError(f"{key} has equal bounds. To fix it, set it under [problem]")
        if (is_dispersion and bounds.low <= 0) or (name == self.lead and bounds.low < 0):
            least = "above 0" if is_dispersion else "of 0 or more"
            raise InputError(f"{key} starts at {bounds.low:g}: expected a value {least}")
        if name == self.lead and not model.is_continuous and not bounds.integer:
            raise InputError(f"{key}: a model in steps needs a whole lead. Add integer = true, and use the solver de")

    def _estimated(self, one: Measure) -> Measure:
        """Name an sd or size that is left out. The name includes the column's, unless that is the only column."""
        if one.dispersion is not None or one.noise == "poisson":
            return one
        name = "size" if one.is_count else "sd"
        taken = {*self._model.parameters, *self._model.derived, *self.variables, *self.sds, *self.dispersion_columns}
        if len(self.measures) > 1 or name in taken:
            name = f"{name}_{one.heading}"
        while name in taken:
            name += "_"
        if one.is_count:
            self.variables[name] = _SIZES
        else:
            self.sds.append(name)
        return one._replace(dispersion=name)


def _range(key: str, given: Any) -> Range:
    if isinstance(given, Range):
        return given
    if isinstance(given, list) and len(given) == 2:
        given = dict(zip(("start", "stop"), given, strict=True))
    found = resolve(_RANGE, given, key) if isinstance(given, Mapping) else {}
    if not found or not {"start", "stop"} <= given.keys():
        expected = '[low, high], or { start = 0.1, stop = 10, scale = "log" }'
        raise InputError(f"{key} = {shorten(given)}: expected {expected}")
    try:
        return Range(found["start"], found["stop"], scale=found["scale"], integer=found["integer"])
    except InputError as error:
        raise InputError(f"{key}: {str(error).rpartition('): ')[2]}") from None
