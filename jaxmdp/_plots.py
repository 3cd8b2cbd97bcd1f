"""Plots of bounds, gains and policies, drawn on a given figure. They know no models."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_COLORS = ("#D55E00", "#E69F00", "#0072B2", "#56B4E9", "#CC79A7", "#009E73", "#555555")
_MAX_POINTS = 2000
_MAX_PANELS = 3
_MAX_TICKS = 6
_MAX_LEVELS = 16


def draw_bounds(
    figure: Figure,
    bounds: Mapping[str, tuple[Float[ArrayLike, " N"], Float[ArrayLike, " N"]]],
    tol: float | None = None,
) -> None:
    """A panel for each method's lower and upper bounds against n, and one for all their gaps."""
    columns = min(len(bounds), _MAX_PANELS)
    rows = math.ceil(len(bounds) / columns)
    _prepare(figure, 5.5 + 2.2 * columns, max(4.5, 2.2 * rows))
    widths = 1 + 2 * columns, 5
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=widths)[0]
    panels = left.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    left.suptitle("Bounds on the gain")
    right.suptitle("Gap between the bounds (its peaks, where it oscillates)")
    gap_axes = right.subplots()
    curves = [_envelope(*pair) for pair in bounds.values()]
    floor = _gap_floor(np.concatenate([upper - lower for _, lower, upper in curves]), tol)
    for k, (name, (n, lower, upper)) in enumerate(zip(bounds, curves, strict=True)):
        color = _COLORS[k % len(_COLORS)]
        panels[k].fill_between(n, lower, upper, color=color, alpha=0.25, linewidth=0)
        panels[k].plot(n, lower, n, upper, color=color, linewidth=1)
        panels[k].set_title(_literal(name), fontsize="medium")
        panels[k].set(xscale="log", xlabel="step n" if k >= len(bounds) - columns else "")
        gaps = np.maximum(upper - lower, floor / 10)  # a gap of zero leaves through the bottom
        gap_axes.loglog(n, gaps, color=color, linewidth=1.3, label=_literal(name))
        panels[k].tick_params(labelbottom=k >= len(bounds) - columns)
    for unused in panels[len(bounds) :]:
        unused.remove()
    if tol is not None:
        gap_axes.axhline(tol, color="0.4", linestyle=":", linewidth=1, label="tolerance")
    gap_axes.set(xlabel="step n", ylabel="upper - lower", ylim=(floor, None))
    gap_axes.grid(alpha=0.25)
    right.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)


def draw_gains(
    figure: Figure,
    gain: Float[np.ndarray, "*grid"],
    grid: Mapping[str, Sequence[Any]],
    quantity: str,
) -> None:
    """The gain over a grid of parameters: a curve for one, and maps of the last two for more.

    With three, there is a map for a few values of the first. Any before those stay at their
    middle values.
    """
    grid = {name: values for name, values in grid.items() if len(values) > 1} or dict(grid)
    gain = gain.reshape([len(values) for values in grid.values()])
    names = list(grid)
    if len(names) == 1 or gain.size == 1:
        _prepare(figure, 7, 4.5)
        axes = figure.subplots()
        positions = _positions(axes, "x", names[0], grid[names[0]])
        style = "o-" if gain.size <= 100 else "."
        axes.plot(positions, gain.ravel(), style, color=_COLORS[2], markersize=4)
        axes.set_ylabel(quantity)
        axes.grid(alpha=0.25)
        return
    middle = {name: len(grid[name]) // 2 for name in names[:-3]}
    figure.suptitle(", ".join(f"{name} = {_tick(grid[name][k])}" for name, k in middle.items()))
    maps = gain[tuple(middle.values())].reshape(-1, *gain.shape[-2:])
    shown = np.unique(np.linspace(0, len(maps) - 1, _MAX_PANELS).round().astype(int))
    _prepare(figure, 2.5 + 3.2 * len(shown), 4.2)
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    finite = maps[shown][np.isfinite(maps[shown])]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    for axes, k in zip(panels, shown, strict=True):
        x = _positions(axes, "x", names[-1], grid[names[-1]])
        y = _positions(axes, "y", names[-2], grid[names[-2]])
        mesh = axes.pcolormesh(x, y, maps[k], shading="nearest", vmin=low, vmax=high)
        axes.set_title(f"{names[-3]} = {_tick(grid[names[-3]][k])}" if len(names) > 2 else "")
        axes.label_outer()
    figure.colorbar(mesh, ax=panels, label=quantity)


def draw_states(figure: Figure, curves: Mapping[str, Float[np.ndarray, " S"]]) -> None:
    """A panel for each quantity against the state, or its histogram if there are many states."""
    _prepare(figure, 5 * len(curves), 4)
    panels = figure.subplots(1, len(curves), squeeze=False)[0]
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        whole = np.issubdtype(values.dtype, np.integer)
        if len(values) <= _MAX_POINTS:
            axes.plot(values, ".", color=_COLORS[2])
            axes.set(xlabel="state", ylabel=name)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.yaxis.set_major_locator(MaxNLocator(integer=whole))
        else:
            levels, counts = np.unique(values, return_counts=True)
            if len(levels) <= 50:
                axes.vlines(levels, 0.5, counts, color=_COLORS[2], linewidth=6)
            else:
                axes.hist(values[np.isfinite(values)], bins=50, color=_COLORS[2])
            axes.set(xlabel=name, ylabel="number of states", yscale="log", ylim=(0.5, None))


def draw_front(
    figure: Figure, spent: Float[ArrayLike, " N"], value: Float[ArrayLike, " N"]
) -> None:
    """A trade-off curve, with a mark at each corner."""
    _prepare(figure, 5.5, 4.2)
    axes = figure.subplots()
    axes.plot(np.asarray(spent), np.asarray(value), "o-", color=_COLORS[2], markersize=4)
    axes.set(xlabel="spent", ylabel="value")
    axes.grid(alpha=0.25)


def draw_variables(
    figure: Figure,
    columns: Mapping[str, np.ndarray],
    variables: Sequence[str],
    shown: Sequence[str],
) -> None:
    """A panel for each `shown` column: its points over one variable, or its map over two."""
    _prepare(figure, 5.5 * len(shown), 4.2)
    for axes, name in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        names = [*variables, name][:2]
        is_known = np.all([columns[n] == columns[n] for n in (*variables, name)], 0)  # not NaN
        x, y, values = (columns[n][is_known] for n in (*names, name))
        if len(variables) == 1:
            axes.plot(
                _coordinates(axes.xaxis, x),
                _coordinates(axes.yaxis, y),
                "o",
                color=_COLORS[2],
                markersize=4,
            )
            axes.grid(alpha=0.25)
        elif len(values):
            _draw_map(axes, _coordinates(axes.xaxis, x), _coordinates(axes.yaxis, y), values, name)
        axes.set(xlabel=_literal(names[0]), ylabel=_literal(names[1]))


def _coordinates(axis: Axis, values: np.ndarray) -> Float[np.ndarray, " n"]:
    """Numbers stand at their values, and anything else is spaced evenly."""
    if values.dtype.kind in "fiu":
        if _are_whole(values):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return values.astype(float)
    levels, codes = np.unique(values, return_inverse=True)
    ticks = range(0, len(levels), max(1, math.ceil(len(levels) / _MAX_LEVELS)))
    axis.set_ticks(ticks, [_literal(str(levels[k])) for k in ticks])
    return codes.astype(float)


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def _draw_map(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, name: str) -> None:
    (xs, column), (ys, row) = (np.unique(own, return_inverse=True) for own in (x, y))
    cells, cell = np.unique(row * len(xs) + column, return_inverse=True)
    levels, codes = np.unique(values, return_inverse=True)
    is_number = values.dtype.kind in "fiu"
    is_discrete = not is_number or (len(levels) <= _MAX_LEVELS and _are_whole(levels))
    distinct, counts = np.unique(cell * len(levels) + codes, return_counts=True)
    style: dict[str, Any] = {}
    if is_discrete:
        shown = np.zeros(len(cells))
        order = np.argsort(counts, kind="stable")
        shown[distinct[order] // len(levels)] = distinct[order] % len(levels)  # the last one counts
        palette = _palette(len(levels), is_number)
        style = {"cmap": palette, "vmin": -0.5, "vmax": len(levels) - 0.5}
    else:
        shown = np.bincount(cell, values) / np.bincount(cell)
    marks: Any
    if len(xs) * len(ys) > _MAX_POINTS**2:
        marks = axes.scatter(xs[cells % len(xs)], ys[cells // len(xs)], 4, shown, **style)
    else:
        image = np.full((len(ys), len(xs)), np.nan)
        image.flat[cells] = shown
        marks = axes.pcolormesh(_edges(xs), _edges(ys), image, **style)
    if len(distinct) > len(cells):
        name = f"{'most common' if is_discrete else 'mean'} {name}"
    bar = axes.figure.colorbar(marks, ax=axes, label=_literal(name))
    if is_discrete:
        ticks = range(0, len(levels), math.ceil(len(levels) / _MAX_LEVELS))
        texts = [f"{levels[k]:g}" if is_number else _literal(str(levels[k])) for k in ticks]
        bar.set_ticks(list(ticks), labels=texts)


def _palette(count: int, is_ordered: bool) -> Colormap:
    if not is_ordered and count <= colormaps["tab10"].N:
        return ListedColormap(colormaps["tab10"](np.arange(count)))
    return colormaps["viridis" if is_ordered else "turbo"].resampled(count)


def _edges(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.r_[
        centres[0] - halves[0], centres[:-1] + halves[: len(centres) - 1], centres[-1] + halves[-1]
    ]


def _prepare(figure: Figure, width: float, height: float) -> None:
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")


def _envelope(
    lower: Float[ArrayLike, " N"], upper: Float[ArrayLike, " N"]
) -> tuple[Int[np.ndarray, " K"], Float[np.ndarray, " K"], Float[np.ndarray, " K"]]:
    """The widest bounds in stretches that are even on a log axis; a sample would alias periods."""
    lower, upper = np.asarray(lower), np.asarray(upper)
    n = np.unique(np.geomspace(1, len(lower) + 1, _MAX_POINTS, endpoint=False).astype(int))
    return n, np.minimum.reduceat(lower, n - 1), np.maximum.reduceat(upper, n - 1)


def _gap_floor(gaps: Float[np.ndarray, " K"], tol: float | None) -> float:
    """The bottom of the gap's axis: a little below the tolerance, where rounding noise is cut."""
    if tol is not None:
        return tol / 30
    return float(gaps[gaps > 0].min(initial=1.0)) / 3


def _positions(axes: Axes, which: str, name: str, values: Sequence[Any]) -> np.ndarray:
    """Label an axis. Rising numbers stand at their values, and anything else is spaced evenly."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_label_text(name)
    if all(np.ndim(value) == 0 for value in values):
        numbers = np.asarray(values, float)
        if np.all(np.isfinite(numbers)) and np.all(np.diff(numbers) > 0):
            if len(numbers) <= _MAX_TICKS:
                axis.set_ticks(numbers)
            return numbers
    ticks = range(0, len(values), math.ceil(len(values) / _MAX_TICKS))
    axis.set_ticks(ticks, [_tick(values[k]) for k in ticks], rotation=20 if which == "x" else 0)
    return np.arange(len(values))


def _tick(value: object) -> str:
    return " ".join(f"{number:.4g}" for number in np.ravel(np.asarray(value, float)))


def _literal(text: str) -> str:
    return text.replace("$", r"\$")
