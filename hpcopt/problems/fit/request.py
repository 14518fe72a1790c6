"""A job's [fit] section, checked against the model."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.models.base import Model
from hpcopt.parameters import Flag, OneOf, Parameter, Parsed, non_negative, resolve, whole
from hpcopt.parameters.arrays import ArrayParameter, entry_names, same_limits
from hpcopt.problems.fit.conditions import PLAIN, read_conditions, read_experiment
from hpcopt.problems.fit.measures import CHANCE, POSITIVE, Measure, number_or_name, read_measure, text, unreadable
from hpcopt.problems.fit.priors import Prior
from hpcopt.problems.variables import Range

MOST_FREE, _MOST_PREDICTED = 200, 100
_SIZES = Range(1e-2, 1e8, scale="log")
_SD_RANGE = 1e-6, 1e3  # An sd that has no closed form is searched between these multiples of its column's scatter.
_ANY_SD = Range(1e-300, 1e300, scale="log")
_LEAD = Parameter(0, at_least=0)


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise ValueError
    return dict(value)


def _names(value: Any) -> list[str]:
    if not isinstance(value, str | list | tuple):
        raise ValueError
    return list(dict.fromkeys(map(text, [value] if isinstance(value, str) else value)))


def _optional_table(meaning: str, entry: Any = lambda value: value) -> Parameter:
    return Parsed({}, lambda value: {k: entry(one) for k, one in _table(value).items()} if value != {} else {}, meaning)


_ANY = Parsed(None, lambda value: value)
_KEYS = {
    "data": _ANY,
    "time": Parsed(None, lambda value: value if value == "" else text(value), "the heading of a column"),
    "start": _ANY,
    "lead": number_or_name(_LEAD, "the name of a parameter"),
    "end": _ANY,
    "by": Parsed(None, text, "the heading of a column"),
    "given": _optional_table('a table of parameters and their columns, such as N = "population"', text),
    "shared": Parsed([], _names, 'a list of free parameters, such as ["R0"]'),
    "priors": _optional_table("a table of parameters and their priors, such as beta = { normal = [2, 1] }"),
    "conditions": _optional_table("a table of experiments and their values, such as high = { dose = 10 }"),
    "intervals": OneOf("profile", ("profile", "posterior", "none")),
    "bootstrap": whole(200, 0, 100_000),
    "chain_steps": whole(20_000, 100, 100_000_000),
    "forecast": non_negative(0.0),
    "predict": Parsed([], _names, 'a list of states and outputs, such as ["I"]'),
    "free": Parsed(None, _table, "a table of parameters and their bounds, such as beta = [0.1, 10]"),
    "observe": Parsed(None, _table, 'a table of columns and what they measure, such as cases = { of = "I" }'),
}
_RANGE = {
    "start": Parameter(None),
    "stop": Parameter(None),
    "scale": OneOf("linear", ("linear", "log")),
    "integer": Flag(False),
}


class FitRequest:
    """What a fit is asked to do. Some of that depends on the table, so it is complete only after `settle`."""

    may_lack_data = False

    def __init__(self, table: Mapping[str, Any], model: Model, is_searched: bool = True) -> None:
        self.keys = keys = resolve(_KEYS, table, "fit")
        self.is_searched, self.is_sampled = is_searched, keys["intervals"] == "posterior"
        for name in ("data", "time", "free", "observe"):
            if keys[name] is None:
                expected = "a file" if name == "data" else _KEYS[name].expected()
                raise InputError(f"fit.{name} is missing: expected {expected}")
        if keys["start"] is not None and keys["lead"] is not None:
            raise InputError("fit.start and fit.lead both say where t = 0 is: remove one")
        if 0 < keys["bootstrap"] < 40:
            raise InputError(f"fit.bootstrap = {keys['bootstrap']}: a 95 % band needs at least 40 refits. 0 makes none")
        self.model, self.lead, self.given = model, keys["lead"], keys["given"]
        self._readable = [*model.state_names, *model.outputs]
        free = {entry: given for name, given in keys["free"].items() for entry in self._entries(name) or [name]}
        if len(free) > MOST_FREE:
            raise InputError(f"fit.free has {len(free)} parameters; the limit is {MOST_FREE}")
        free |= {name: given for name, given in keys["free"].items() if name in free}  # An entry overrides its array.
        self.free = {name: _range(f"fit.free.{name}", given) for name, given in free.items()}
        self.free_entries = [name for name in self.free if name in self._entries(name.partition("[")[0])]
        read = [read_measure(heading, given, model) for heading, given in keys["observe"].items()]
        self.measures = [one.measure for one in read]
        self.spans = {one.measure.heading: one.span for one in read if one.span is not None}
        self.dfs = {one.measure.heading: one.df for one in read if one.df is not None}
        self.conditions = read_conditions(keys["conditions"], model, [*self.free, *self.given])
        # Each of these parameters stands in for some of the model's own, in one condition or another.
        self._stand_ins: dict[str, list[Parameter]] = {}
        for name, value in (pair for condition in self.conditions.values() for pair in condition.items()):
            if isinstance(value, str):
                self._stand_ins.setdefault(value, []).append(model.parameters[name])
        self._known = known = [*self.free, *self.given, *model.parameters]
        for name in self.free:
            self._check_free(name)
        for name in self.given:
            self._check_given(name)
        for key, name in {"lead": self.lead, **{f"observe.{one}.df": df for one, df in self.dfs.items()}}.items():
            if isinstance(name, str) and name not in known:
                raise InputError(
                    f"fit.{key} = {name!r} is no parameter of the model or of fit.free. {suggest(name, known)}"
                )
        named = [one for one in self.measures if isinstance(one.dispersion, str) and one.dispersion not in known]
        # A column of the table comes before anything of that name that the model computes.
        self.dispersion_columns = {str(one.dispersion): f"fit.observe.{one.heading}" for one in named}
        self.computed = [name for name in self.dispersion_columns if name in self._readable or name in model.derived]
        self.sds: list[str] = []  # These sds have a closed form, and so are no variables of the search.
        self.variables = dict(self.free)
        self.measures = [self._estimated(one) for one in self.measures]
        self.shared = self._unknowns("fit.shared", keys["shared"])
        self.priors = {
            entry: Prior.read(f"fit.priors.{name}", given)
            for name, given in sorted(keys["priors"].items(), key=lambda pair: "[" in str(pair[0]))
            for entry in self._unknowns("fit.priors", [name])
        }
        self.predicted = [Measure(name, name, False, "normal", None) for name in self._predicted()]
        # Each observed column, and then each predicted one, is read from one of these.
        asked = [(one.measure.heading, one.experiment) for one in read] + [("", PLAIN)] * len(self.predicted)
        self.experiments = [read_experiment(f"fit.observe.{key}", one, self.conditions, model) for key, one in asked]
        self._check_method()

    def settle(self, columns: Collection[str], censored: Collection[str], scatters: Mapping[str, Any]) -> None:
        """Take in which `columns` the table has, which are `censored`, and how their values scatter by group."""
        self.computed = [name for name in self.computed if name not in columns]
        for number, one in enumerate(self.measures):
            if one.noise == "binomial" and one.dispersion in self.computed and one.dispersion in self._readable:
                self.measures[number] = one = one.thinned()
                if one.dispersion in self._readable or one.dispersion in self.model.derived:
                    self.computed.append(str(one.dispersion))
                elif one.dispersion not in self._known:
                    hint = suggest(str(one.dispersion), [*self._known, *self._readable])
                    raise InputError(f"fit.observe.{one.heading}.of = {one.dispersion!r}: expected the chance. {hint}")
            elif one.of not in self._readable:
                raise unreadable(f"fit.observe.{one.heading}", one.of, self.model)
            is_tied = one.dispersion in self.priors or one.dispersion in self.shared
            if one.dispersion in self.sds and (
                is_tied or one.noise not in ("normal", "lognormal") or one.heading in censored
            ):
                low, high = _SD_RANGE[0] * min(scatters[one.heading]), _SD_RANGE[1] * max(scatters[one.heading])
                self.sds.remove(name := str(one.dispersion))
                self.variables[name] = Range(low, high, scale="log") if self.is_searched else _ANY_SD
        self.dispersion_columns = {name: key for name, key in self.dispersion_columns.items() if name in columns}
        for name, prior in self.priors.items():
            self.variables[name] = prior.cut(f"fit.priors.{name}", self.variables[name])

    @property
    def unknowns(self) -> list[str]:
        """The names of a whole candidate's entries."""
        return [*self.variables, *self.sds]

    def reads(self) -> list[str]:
        """List the states, outputs and derived quantities that the likelihood reads."""
        return [*(one.of for one in self.measures), *self.computed]

    def _entries(self, name: str) -> list[str]:
        """Return the names of an array parameter's entries, which are fitted one by one."""
        parameter = self.model.parameters.get(name)
        return entry_names(name, parameter.default.array.shape) if isinstance(parameter, ArrayParameter) else []

    def _unknowns(self, key: str, names: Iterable[str]) -> list[str]:
        """Return the unknowns that these names stand for, in the order of a candidate."""
        found = set()
        for name in names:
            if not (entries := {name, *self._entries(name)}.intersection(self.unknowns)):
                hint = suggest(str(name), self.unknowns)
                raise InputError(
                    f"{key} names {shorten(name)}, which is not in fit.free, nor an estimated sd or size. {hint}"
                )
            found |= entries
        return [name for name in self.unknowns if name in found]

    def _predicted(self) -> list[str]:
        found = []
        for name in self.keys["predict"]:
            if not (entries := [one for one in self._readable if name in (one, one.partition("[")[0])]):
                hint = suggest(name, self._readable)
                raise InputError(f"fit.predict names {shorten(name)}: expected a state or an output. {hint}")
            found += entries
        if len(found := list(dict.fromkeys(found))) > _MOST_PREDICTED:
            raise InputError(f"fit.predict names {len(found):,} states and outputs; the limit is {_MOST_PREDICTED}")
        return found

    def _check_method(self) -> None:
        for one, experiment in zip(self.measures, self.experiments, strict=False):
            changed = self.conditions.get(str(experiment.condition), {})
            for name in changed.keys() & {one.dispersion, self.dfs.get(one.heading), self.lead}:
                raise InputError(
                    f"fit.conditions sets {name}, which fit.observe.{one.heading} takes for all conditions"
                )
        for name in self.keys["conditions"].keys() - {name for one in self.experiments for name in one[:2]}:
            raise InputError(f"fit.conditions.{name} is not used. Give a column of fit.observe condition = {name!r}")
        if self.shared and not self.keys["by"]:
            raise InputError("fit.shared needs fit.by, the column that names the groups which share these parameters")
        if self.shared or self.is_sampled:
            for name in (name for name, bounds in self.free.items() if bounds.integer):
                what = "a joint fit" if self.shared else "a posterior"
                raise InputError(f"fit.free.{name} is a whole number, which {what} cannot search. Sweep it instead")

    def _declared(self, name: str) -> Parameter | None:
        if name in self.free_entries:
            return same_limits(Parameter, self.model.parameters[name.partition("[")[0]])
        return self.model.parameters.get(name)

    def roles(self, name: str) -> list[Parameter]:
        """Return what a parameter must satisfy because the noise or the lead is named after it."""
        found = [POSITIVE] * (name in self.dfs.values()) + [_LEAD] * (name == self.lead)
        for one in self.measures:
            is_chance = name == (one.dispersion if one.noise == "thinned" else one.of) and name not in self._readable
            found += [CHANCE] if is_chance else [POSITIVE] * (name == one.dispersion and one.noise != "thinned")
        return found

    def limits(self, name: str) -> list[Parameter]:
        """Return all that a value of a parameter or of an estimated sd must satisfy."""
        return [*self.roles(name), *self._stand_ins.get(name, ()), self._declared(name) or Parameter(0)]

    def _check_number(self, key: str, name: str, verb: str) -> Parameter | None:
        """Return the declaration of a parameter that is to be fitted or given. One of the noise's own has none."""
        parameter = self._declared(name)
        if parameter is None and not (self.roles(name) or name in self._stand_ins):
            raise InputError(f"{key}: the model has no such parameter. {suggest(name, self.model.parameters)}")
        if name in self.model.derived:
            raise InputError(f"{key}: a derived quantity has that name")
        if parameter is not None and type(parameter) is not Parameter:
            raise InputError(f"{key}: only a parameter that is one number can be {verb}")
        return parameter

    def _check_given(self, name: str) -> None:
        self._check_number(f"fit.given.{name}", name, "taken from a column")
        if name in self.free:
            raise InputError(f"fit.given.{name} is also in fit.free: remove one")

    def _check_free(self, name: str) -> None:
        key, bounds = f"fit.free.{name}", self.free[name]
        for parameter in filter(None, [self._check_number(key, name, "fitted"), *self._stand_ins.get(name, ())]):
            if parameter.integer:
                self.free[name] = bounds = Range(bounds.low, bounds.high, scale=bounds.scale, integer=True)
            for side in (bounds.low, bounds.high):
                parameter.check(f"a bound of {key}", side)
        if bounds.low == bounds.high and self.is_searched:
            raise InputError(f"{key} has equal bounds. To fix it, set it under [problem]")
        for role in self.roles(name):
            if bounds.low < 0 or (role is POSITIVE and not bounds.low):
                least = "above 0" if role is POSITIVE else "of 0 or more"
                raise InputError(f"{key} starts at {bounds.low:g}: expected a value {least}")
            role.check(f"a bound of {key}", bounds.high)
        if name == self.lead and not self.model.is_continuous and not bounds.integer:
            raise InputError(f"{key}: a model in steps needs a whole lead. Add integer = true, and use the solver de")

    def _estimated(self, one: Measure) -> Measure:
        """Name an sd or size that is left out. The name includes the column's, unless that is the only column."""
        if one.dispersion is not None or one.noise == "poisson":
            return one
        name = "size" if one.is_count else "sd"
        taken = {*self._known, *self.model.derived, *self.unknowns, *self.dispersion_columns}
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
