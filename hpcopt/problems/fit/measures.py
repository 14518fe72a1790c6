"""The entries of `fit.observe`: what each column of the table measures, and with what noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.models.base import Model
from hpcopt.parameters import Flag, OneOf, Parameter, Parsed, resolve
from hpcopt.problems.fit.conditions import Experiment
from hpcopt.problems.likelihood.densities import COUNTS, NOISES, THINNED

PREVIOUS_ROW, PREVIOUS_VALUE = "previous_row", "previous_value"
POSITIVE, CHANCE = Parameter(1, above=0), Parameter(1, at_least=0, at_most=1)
_USUAL_DF = 4.0
ADDITIVE = ("normal", "student_t", "laplace")


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value


def number_or_name(number: Parameter, names: str) -> Parameter:
    expected = f"{number.expected()}, or {names}"
    return Parsed(None, lambda value: text(value) if isinstance(value, str) else number.clean(value), expected)


_NAMES = "the name of a column, a parameter, an output or a derived quantity"
_SPAN = Parsed(
    None,
    lambda value: (
        value if isinstance(value, str) and value in (PREVIOUS_ROW, PREVIOUS_VALUE) else POSITIVE.clean(value)
    ),
    f'the time that each value covers, above 0, or "{PREVIOUS_ROW}" or "{PREVIOUS_VALUE}"',
)
_KEYS = {
    "of": Parsed(None, text, "the name of a state or an output"),
    "change": Flag(False),
    "span": _SPAN,
    "noise": OneOf("normal", NOISES[:THINNED]),
    "sd": number_or_name(POSITIVE, _NAMES),
    "size": number_or_name(POSITIVE, _NAMES),
    "trials": number_or_name(Parameter(1, at_least=1, integer=True), _NAMES),
    "df": number_or_name(POSITIVE, "the name of a parameter"),
    "condition": Parsed(None, text, "a name in fit.conditions"),
    "after": Parsed(None, text, "a name in fit.conditions"),
    "steady": Flag(False),
}
_DISPERSIONS = {"poisson": None, "negative_binomial": "size", "binomial": "trials"}


class Measure(NamedTuple):
    """One observed column. A store's identity has these fields, so there can be no more."""

    heading: str
    of: str
    change: bool
    noise: str
    dispersion: float | str | None  # The sd, size or trials are a number or a name. Poisson noise has none.

    @property
    def is_count(self) -> bool:
        return NOISES.index(self.noise) in COUNTS

    @property
    def is_logarithmic(self) -> bool:
        return self.noise.startswith("log")

    @property
    def noise_name(self) -> str:
        """The noise as the job names it."""
        return "binomial" if self.noise == NOISES[THINNED] else self.noise

    def thinned(self) -> "Measure":
        """Return a binomial measure as one that reads the trials, which the model counts, and has the chance beside."""
        return self._replace(of=str(self.dispersion), noise=NOISES[THINNED], dispersion=self.of)

    def as_stored(self) -> dict[str, Any]:
        return dict(zip(("heading", "of", "change", "noise", "spread"), self, strict=True))


class Observed(NamedTuple):
    """All that `fit.observe` says of a column."""

    measure: Measure
    span: float | str | None
    df: float | str | None
    experiment: Experiment


def read_measure(heading: str, given: Any, model: Model) -> Observed:
    key, names = f"fit.observe.{heading}", [*model.state_names, *model.outputs]
    if not isinstance(given, str | Mapping):
        raise InputError(f'{key} = {shorten(given)}: expected a table such as {{ of = "{names[-1]}" }}')
    found = resolve(_KEYS, {"of": given} if isinstance(given, str) else given, key)
    noise, span = found["noise"], found["span"]
    is_thinning = noise == "binomial" and found["trials"] in names and found["of"]
    if found["of"] not in names and not is_thinning:
        raise unreadable(key, found["of"], model)
    dispersion = _DISPERSIONS.get(noise, "sd")
    for name in ("sd", "size", "trials", "df"):
        if found[name] is not None and name != dispersion and (name, noise) != ("df", "student_t"):
            raise InputError(f"{key}.{name} does not go with noise = {noise!r}")
    if noise == "binomial" and found["trials"] is None:
        raise InputError(f"{key}.trials is missing: expected {_KEYS['trials'].expected()}")
    if span is not None:
        if not found["change"]:
            raise InputError(f"{key}.span is the time that a change covers, so it needs change = true")
        if not (model.is_continuous or isinstance(span, str) or span % 1 == 0):
            raise InputError(f"{key}.span is {span:g}: expected a whole number, since the model moves in steps")
    measure = Measure(heading, found["of"], found["change"], noise, dispersion and found[dispersion])
    if found["steady"] and found["change"]:
        raise InputError(f"{key} has steady = true, and a steady state has no change")
    df = (found["df"] or _USUAL_DF) if noise == "student_t" else None
    return Observed(measure, span, df, Experiment(found["condition"], found["after"], found["steady"]))


def unreadable(key: str, name: Any, model: Model) -> InputError:
    hint = suggest(str(name), [*model.state_names, *model.outputs])
    return InputError(f"{key}.of = {name!r}: expected a state or an output. {hint}")
