"""Those functions of numpy whose own code cannot run on symbols, or would give them another meaning."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.system.graph import Untraceable, apply, remainder, where
from hpcopt.system.tracing.symbols import (
    OVERRIDES,
    as_array,
    cast,
    dtype_of,
    element,
    fillable,
    fixed,
    has_symbols,
    sample,
    traceable,
    typed,
    untyped,
)

_NEED_VALUES = (np.sort, np.argsort, np.argmin, np.argmax, np.median, np.nonzero, np.searchsorted, np.nan_to_num)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    xp, fp = np.asarray(xp), np.asarray(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not len(xp):
        raise ValueError(f"np.interp needs two vectors of one length, not {xp.shape} and {fp.shape}")
    if period is not None:
        x, xp, fp = _unrolled(as_array(x), xp, fp, abs(period))
        left = right = None
    if not has_symbols(xp) and (np.diff(xp.astype(float)) < 0).any():
        raise Untraceable("it calls np.interp with points that are not in rising order")
    if any(not has_symbols(one) and not np.isfinite(one.astype(float)).all() for one in (xp, fp)):
        raise Untraceable("it calls np.interp with a table that holds NaN or infinity")
    first, last, final = untyped([xp[0], xp[-1], fp[-1]])
    before, after = untyped([fp[0] if left is None else left, fp[-1] if right is None else right])

    def at(x: Any) -> Any:
        inside = final
        if len(xp) > 1:
            place = _segment(x, xp)
            x0, x1, f0, f1 = (element(values, place + side) for values in (xp, fp) for side in (0, 1))
            inside = where(x == last, final, (f1 - f0) / (x1 - x0) * (x - x0) + f0)
        return where(x < first, before, where(x > last, after, inside))

    return typed(np.frompyfunc(at, 1, 1)(untyped(x)), np.float64)


def _unrolled(x: Any, xp: np.ndarray, fp: np.ndarray, period: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """Rewrite a periodic interpolation as the arguments of one without a period."""
    if has_symbols([xp, period]):  # Such points cannot be sorted, so they must already rise within one period.
        start, length = untyped([xp[0], period])
        within = np.frompyfunc(lambda one: start + remainder(one - start, length), 1, 1)(untyped(x))
        return within, np.append(xp, untyped(start + length)), np.append(fp, fp[:1])
    order = np.argsort(xp := xp.astype(float) % period)
    xp, fp = xp[order], fp[order]
    return np.remainder(x, float(period)), np.r_[xp[-1] - period, xp, xp[0] + period], np.r_[fp[-1:], fp, fp[:1]]


def _segment(x: Any, points: np.ndarray) -> Any:
    """Find the last point that is at most x, leaving out the final point. If there is none, take the first."""
    if not has_symbols(points):
        gaps = np.diff(points.astype(float))
        if gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=1e-12, atol=0):
            place = apply("floor", (x - float(points[0])) / float(gaps[0]))
            return where(place < 0, 0.0, where(place > len(gaps) - 1, len(gaps) - 1.0, place))
    place, count = 0.0, len(points) - 1
    while half := count // 2:
        place, count = where(element(points, place + half) <= x, place + half, place), count - half
    return place


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.where(fixed(np.asarray(condition)))
    kind = np.where(True, *sample(tuple(map(as_array, choices)))).dtype.type
    return typed(
        np.frompyfunc(where, 3, 1)(*map(untyped, (condition, *(cast(as_array(one), kind) for one in choices)))), kind
    )


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _round(a: Any, decimals: int = 0) -> Any:
    if dtype_of(a).kind != "f" and decimals >= 0:
        return a.copy()
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, function in (
        (min if a_min is None else a_min, np.maximum),
        (max if a_max is None else a_max, np.minimum),
    ):
        a = a if limit is None else function(a, limit)
    if out is None:
        return a.copy()
    out[...] = a
    return out


def _count(values: Any, axis: Any) -> int:
    return math.prod(np.array(np.shape(values))[list(np.atleast_1d(axis))] if axis is not None else np.shape(values))


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False) -> Any:
    a = as_array(a)
    dtype = dtype or (None if dtype_of(a).kind == "f" else float)
    return np.add.reduce(a, axis, dtype, keepdims=keepdims) / int(_count(a, axis))


def _var(a: Any, axis: Any = None, dtype: Any = None, *, ddof: float = 0, keepdims: Any = False) -> Any:
    squares = np.square((a := as_array(a)) - _mean(a, axis, dtype, keepdims=True))
    return np.add.reduce(squares, axis, keepdims=keepdims) / max(int(_count(a, axis)) - ddof, 0)


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """numpy's own code would subtract truths, where it means to compare them."""
    shape = list(np.shape(a := as_array(a)))
    shape[axis] = 1
    before, after = (
        [one if np.ndim(one := as_array(ends[side])) else full(shape, one)] if side in ends else []
        for side in ("prepend", "append")
    )
    a = np.moveaxis(np.concatenate([*before, a, *after], axis) if ends and n else a, axis, 0)
    for _ in range(n):
        a = (np.not_equal if dtype_of(a).kind == "b" else np.subtract)(a[1:], a[:-1])
    return np.moveaxis(a, 0, axis)


def _refused(function: Any) -> Callable[..., Any]:
    def refuse(*_: Any, **__: Any) -> Any:
        raise Untraceable(f"it uses {function.__name__} of values that are not fixed")

    return refuse


def array(value: Any, dtype: Any = None, *, copy: bool | None = True, ndmin: int = 0, **options: Any) -> Any:
    if not (has_symbols(value) or isinstance(value, np.ndarray)):
        return traceable(np.array(sample(value), dtype, ndmin=ndmin, **options))
    found = as_array(value)
    found = found if dtype is None or np.dtype(dtype).kind == "O" else cast(found, np.dtype(dtype).type)
    if ndmin > np.ndim(found):
        found = as_array([found]) if not np.ndim(found) else found
        found = found.reshape((1,) * (ndmin - found.ndim) + found.shape)
    return found.copy("K") if copy and isinstance(found, np.ndarray) else found


def asarray(a: Any, dtype: Any = None, *, copy: bool | None = None, **options: Any) -> Any:
    return array(a, dtype, copy=copy, **options)


def full(shape: Any, fill_value: Any, dtype: Any = None, **options: Any) -> Any:
    like = np.full(shape, sample(fill_value), dtype, **options)
    return _filled(like, fill_value) if has_symbols(fill_value) else traceable(like)


def empty(shape: Any, dtype: Any = float, **options: Any) -> Any:
    """Stand in for np.empty. An entry that is read before it is written is NaN, or 0 if it is no float."""
    return full(shape, np.nan if np.dtype(dtype).kind == "f" else 0, dtype, **options)


def full_like(a: Any, fill_value: Any, dtype: Any = None, **options: Any) -> Any:
    like = np.zeros_like(sample(a), dtype, **options)
    return (
        _filled(like, fill_value)
        if dtype is None or has_symbols([a, fill_value])
        else full(like.shape, fill_value, dtype)
    )


def _filled(like: np.ndarray, value: Any) -> Any:
    made = fillable(like)
    made[...] = value
    return made if made.ndim else made[()]


# These functions are swapped in the user's code, since an array made without symbols may later be given some to hold.
MAKERS: dict[Any, Callable[..., Any]] = {
    np.array: array,
    np.asarray: asarray,
    np.asanyarray: asarray,
    np.full: full,
    np.empty: empty,
    np.full_like: full_like,
    np.zeros_like: lambda a, *others, **options: full_like(a, 0, *others, **options),
    np.ones_like: lambda a, *others, **options: full_like(a, 1, *others, **options),
    np.empty_like: lambda a, *others, **options: full_like(
        a, np.nan if np.empty_like(sample(a), *others, **options).dtype.kind == "f" else 0, *others, **options
    ),
}
OVERRIDES |= {function: _refused(function) for function in _NEED_VALUES} | {
    np.interp: _interp,
    np.where: _where,
    np.select: _select,
    np.round: _round,
    np.around: _round,
    np.clip: _clip,
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    np.diff: _diff,
    np.count_nonzero: lambda a, *others, **options: np.sum(as_array(a) != 0, *others, **options),
}
