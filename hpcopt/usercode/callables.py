"""Whatever callable a user gives, as a plain function that takes all the arguments that hpcopt has to offer."""

import functools
import inspect
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from hpcopt.errors import InputError, shorten
from hpcopt.introspection.fingerprint import names_in
from hpcopt.introspection.tracebacks import quote
from hpcopt.usercode.copying import BOUND

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_FOR_PARAMETERS = {"p", "par", "pars", "param", "params", "parameters"}
_FOR_TIME, _FOR_A_COUNT = {"t", "time"}, {"k", "n", "i", "step", "day", "week", "month", "year", "index", "tick"}


class Adapted(NamedTuple):
    call: Callable[..., Any]
    source: Any  # Messages name this function, which is the user's own under any wrappers.
    doubts: list[str]
    given: Any

    @property
    def name(self) -> str:
        return str(getattr(self.source, "__qualname__", type(self.source).__name__)).rpartition("<locals>.")[2]

    @property
    def place(self) -> str:
        code = getattr(self.source, "__code__", None)
        return quote(code.co_filename, code.co_firstlineno) if code else ""


def requires(given: Any, name: str) -> bool:
    """Tell whether a callable has an argument of this name, without a default."""
    function, bound, keywords = _unwrapped(given)
    declared = _arguments(function, len(bound), keywords) if callable(given) else None
    return any(one.name == name and one.default is one.empty for one in declared or ())


def adapt(
    given: Any, role: str, offered: tuple[str, ...], fewest: int, parameters: Collection[str], named: str = ""
) -> Adapted:
    """`call` takes all of `offered`. The user's function must take the first `fewest` of them.

    If an argument is `named`, the function `requires` it, in any place. `call` takes it last.

    An argument with a default may be meant for `p` or `t`, or be a constant of the user's own. Its name and its
    default tell which. One that is named after a parameter gets that parameter's value.
    """
    if not callable(given):
        raise InputError(f"{role} must be a function, not {shorten(given)}")
    function, bound, keywords = _unwrapped(given)
    source = _decorated(function)
    adapted = Adapted(function, source, [], given)
    declared = _arguments(function, len(bound), keywords)
    if declared is None:  # The callable does not say what it takes.
        has_own = bool(set(parameters) - {"resolution"}) and "p" in offered
        declared = [inspect.Parameter(name, _POSITIONAL[0]) for name in offered[: max(fewest, 2 * has_own)]]
    passed, by_name = list[str](), dict[str, str]()
    place = next((at for at, argument in enumerate(declared) if argument.name == named), None)
    is_positional = place is not None and declared.pop(place).kind in _POSITIONAL
    for at, argument in enumerate(declared):
        slot = offered[at] if at == len(passed) < len(offered) and argument.kind in _POSITIONAL else None
        is_named = argument.name in parameters and argument.kind is not _POSITIONAL[0]
        is_required = argument.default is argument.empty
        if slot and (at < fewest or (is_required and not _takes_a_value(argument, slot, source, parameters))):
            passed.append(slot)
        elif is_named and not (slot == "p" and _reads_attributes(source, parameters)):
            by_name[argument.name] = f"p.{argument.name}"
        elif slot and _is_meant_for(slot, argument, source, parameters):
            passed.append(slot)
        elif is_required:
            raise _wrong_arguments(role, offered, fewest, len(declared), adapted)
        else:
            if slot == "t" and _is_nothing(argument.default):
                adapted.doubts.append(
                    f"{role}'s argument {argument.name} keeps its default. If it is meant for the time, name it t"
                )
            if argument.kind is not _POSITIONAL[0]:
                keywords = {argument.name: argument.default} | keywords
    if len(passed) < fewest:
        raise _wrong_arguments(role, offered, fewest, len(declared), adapted)
    if (unread := set(parameters) - by_name.keys() - {"resolution"}) and "p" not in passed:
        adapted.doubts.append(f"{role} takes no argument p, so {', '.join(sorted(unread))} cannot have any effect")
    if place is not None:
        is_in_turn = is_positional and place <= len(passed)
        passed[place:place], by_name = [named] * is_in_turn, by_name | ({} if is_in_turn else {named: named})
        return adapted._replace(call=_forwarder(function, (*offered, named), bound, passed, keywords, by_name))
    if isinstance(function, types.FunctionType) and len(passed) == len(offered) and not (bound or keywords or by_name):
        return adapted
    return adapted._replace(call=_forwarder(function, offered, bound, passed, keywords, by_name))


def later_arguments(given: Any) -> list[inspect.Parameter]:
    """List a callable's arguments after its first. There are none if it does not say what it takes."""
    function, bound, keywords = _unwrapped(given)
    return (_arguments(function, len(bound), keywords) or [])[1:]


def by_name(given: Any, offered: tuple[str, ...], first: str, parameters: Collection[str] = ()) -> Adapted:
    """`call` takes all of `offered`. It passes on the expression `first`, and then the parameters of these names."""
    function, bound, keywords = _unwrapped(given)
    later = [one for one in later_arguments(given) if one.name in parameters]
    passed = [first, *(f"p.{one.name}" for one in later if one.kind is _POSITIONAL[0])]
    named = {one.name: f"p.{one.name}" for one in later if one.kind is not _POSITIONAL[0]}
    return Adapted(_forwarder(function, offered, bound, passed, keywords, named), _decorated(function), [], given)


def source_of(given: Any) -> Any:
    """Return the user's function under any partials, methods and decorators."""
    return _decorated(_unwrapped(given)[0])


def _unwrapped(given: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """Return the function, and the arguments that are already bound to it."""
    if type(given) is functools.partial:
        function, bound, keywords = _unwrapped(given.func)
        return function, (*bound, *given.args), keywords | given.keywords
    if isinstance(given, types.MethodType):
        return _unwrapped(functools.partial(given.__func__, given.__self__))
    if isinstance(compiled := getattr(given, "py_func", None), types.FunctionType):
        return compiled, (), {}
    if isinstance(method := inspect.getattr_static(type(given), "__call__", None), types.FunctionType):
        return method, (given,), {}
    return given, (), {}


def _decorated(function: Any) -> Any:
    """Return the function under any decorators, also under those that do not use functools.wraps."""
    for _ in range(20):
        inner = getattr(function, "__wrapped__", None)
        if (
            inner is None
            and isinstance(function, types.FunctionType)
            and function.__code__.co_flags & inspect.CO_VARARGS
        ):
            held = [cell.cell_contents for cell in function.__closure__ or ()]
            inner = next((one for one in held if isinstance(one, types.FunctionType) and one is not function), None)
        if inner is None:
            break
        function = inner
    return function


def _arguments(function: Any, bound: int, keywords: Mapping[str, Any]) -> list[inspect.Parameter] | None:
    for candidate in (function, _decorated(function)):
        try:
            arguments = list(inspect.signature(candidate, follow_wrapped=False).parameters.values())
        except (TypeError, ValueError):
            continue
        if all(argument.kind is not argument.VAR_POSITIONAL for argument in arguments):
            left = [argument for argument in arguments[bound:] if argument.kind is not argument.VAR_KEYWORD]
            return [
                one.replace(default=keywords[one.name], kind=one.KEYWORD_ONLY) if one.name in keywords else one
                for one in left
            ]
    return None


def _reads_attributes(source: Any, parameters: Collection[str]) -> bool:
    return hasattr(source, "__code__") and bool(names_in(source.__code__).intersection(parameters))


def _takes_a_value(argument: inspect.Parameter, slot: str, source: Any, parameters: Collection[str]) -> bool:
    """Tell whether an argument is one parameter and not all of them, as `centre` is in `cost(x, centre)`."""
    is_named = slot == "p" and argument.name in parameters and argument.name not in _FOR_PARAMETERS
    return is_named and not _reads_attributes(source, parameters)


def _is_nothing(default: Any) -> bool:
    return default is None or (type(default) in (int, float) and default == 0)


def _is_meant_for(slot: str, argument: inspect.Parameter, source: Any, parameters: Collection[str]) -> bool:
    if slot == "t":
        return argument.name in _FOR_TIME or (argument.name in _FOR_A_COUNT and _is_nothing(argument.default))
    if slot == "k":
        return argument.name in _FOR_A_COUNT and _is_nothing(argument.default)
    has_own = bool(set(parameters) - {"resolution"})
    if argument.default is None:
        return has_own and (argument.name in _FOR_PARAMETERS or _reads_attributes(source, parameters))
    return has_own and any(hasattr(argument.default, name) for name in parameters)


def _wrong_arguments(role: str, offered: tuple[str, ...], fewest: int, count: int, adapted: Adapted) -> InputError:
    forms = " or ".join(f"({', '.join(offered[:size])})" for size in range(fewest, len(offered) + 1))
    return InputError(f"{role} must take {forms}, but takes {count}\n{adapted.place}".rstrip())


def _forwarder(
    function: Any,
    offered: tuple[str, ...],
    bound: tuple[Any, ...],
    passed: list[str],
    keywords: Mapping[str, Any],
    by_name: Mapping[str, str],
) -> Callable[..., Any]:
    """Written as source, since numba compiles neither partials nor `**keywords`. Only identifiers go into it."""
    if odd := [name for name in keywords if not name.isidentifier()]:
        raise InputError(f"{shorten(odd[0])} cannot name an argument")
    fixed = {name: value for name, value in keywords.items() if name not in by_name}
    scope = {f"{BOUND}{number}": value for number, value in enumerate(bound)}
    arguments = [*scope, *passed, *(f"{name}={BOUND}{name}" for name in fixed)]
    arguments += [f"{name}={value}" for name, value in by_name.items()]
    scope |= {f"{BOUND}{name}": value for name, value in fixed.items()} | {"function": function, "__name__": __name__}
    text = f"def forward({', '.join(offered)}):\n    return function({', '.join(arguments)})"
    exec(compile(text, "<frozen hpcopt>", "exec"), scope)
    forward: Callable[..., Any] = scope.pop("forward")
    return forward
