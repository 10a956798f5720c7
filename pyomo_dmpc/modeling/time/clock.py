"""Find rows and data that depend on the clock, which stands still in a receding horizon."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.expressions.shapes import CONSTANT, Shape, ShapeReader, slot_counts
from pyomo_dmpc.modeling.grid import ROUNDING, equal_intervals
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.rows import RowLayout
from pyomo_dmpc.modeling.time.series import Catalogue, Series
from pyomo_dmpc.modeling.time.shift import timeline
from pyomo_dmpc.modeling.value_access import read_parameters, read_values

#: Numbers that differ by a smaller share differ by floating-point error.
_ARITHMETIC = 1e-9
#: Added to the logarithm of a magnitude, it gives a positive number for every float.
_LOG_OFFSET = 800
#: A flowsheet may repeat one fault in hundreds of units, and a few warnings make the point.
_MOST_NAMES = 5
_SQUARE = ("raised", 1, 2.0)


class ClockDependence:
    """Compares the samples of a horizon. Weights of squares may differ, and so may the ends."""

    def __init__(
        self,
        layout: RowLayout,
        catalogue: Catalogue,
        trajectory: Indices,
        times: Array,
        edges: list[float],
        forward: bool,
    ) -> None:
        self._layout, self._catalogue, self._edges = layout, catalogue, edges
        self._forward, self._expressions = forward, layout.expressions
        own, own_times = timeline(self._expressions.parameters, catalogue.trajectories)
        #: Of the variables, and then of the Params.
        self._trajectory = np.append(trajectory, trajectory.max() + 1 + own)
        self._times = np.append(times, own_times)
        self._reader = ShapeReader()
        #: Formulas of Params that a controller's options read, such as soft bounds.
        self.settings: list[Any] = []

    def changing_rows(self, ignored: Mask) -> list[str]:
        """Warnings of the rows whose form or numbers differ from one sample to the next."""
        layout, edges = self._layout, self._edges
        count = min(equal_intervals(edges), len(edges) - 2)
        points = np.array(list(self._catalogue.time), float)
        chosen = layout.is_own & ~layout.is_tie & ~ignored
        rows = np.flatnonzero(chosen & (layout.latest > edges[0]) & (layout.latest <= edges[count]))
        if count < 2 or len(rows) == 0:
            return []
        sample = np.searchsorted(edges, layout.latest[rows]) - 1
        phase = (
            np.searchsorted(points, layout.latest[rows]) - np.searchsorted(points, edges)[sample]
        )
        kind = (layout.is_equation + 2 * self._is_cost)[rows]
        _, group = np.unique(layout.signature[rows] + 1j * (3 * phase + kind), return_inverse=True)
        cell, shape = group * count + sample, (group.max() + 1, count)

        def table(numbers: Array | Mask) -> Array:
            return np.bincount(cell, numbers[rows], shape[0] * count).reshape(shape)

        marks, sizes = self._fingerprints()
        # The rounding of the grid shows in a row that has the length of a step in it.
        has_length = (layout.earliest < layout.latest) | self._is_cost
        share = np.where(has_length, ROUNDING / np.diff(points).min(), 0) + _ARITHMETIC
        totals, is_present = table(marks), table(np.ones(len(marks))) > 0
        spread = np.ptp(np.where(is_present, totals, _first_present(totals, is_present)), axis=1)
        varies = spread > table(share * sizes).max(axis=1)
        # A limit or a cost may start later, but an equation that comes and goes follows the clock.
        is_equation = table(layout.is_equation & ~layout.has_move).any(axis=1)
        varies |= is_equation & ~is_present.all(axis=1)
        is_limit = np.asarray(table(~self._is_cost & ~layout.has_move).any(axis=1))
        varies |= is_limit & _comes_and_goes(is_present)
        return [
            f"{name} changes with time. Each step starts the model's time anew, so that "
            "change never comes nearer. If it follows the clock, put it into a mutable Param and "
            "give its values in schedule=; for a dead time, use dmpc.delay."
            for name in self._names(rows[varies[group]])
        ]

    def lagged_parameters(self) -> list[str]:
        """Warnings of the equations that read a Param from an earlier sample."""
        layout, first, found = self._layout, len(self._expressions.variables), []
        if np.isnan(self._times[first:]).all() and not self._sides:
            return []
        sample = np.maximum(np.searchsorted(self._edges, layout.latest) - 1, 0)
        cut, times = np.array(self._edges)[sample], self._padded(self._times, np.nan)
        is_checked = layout.is_equation & layout.is_own & (layout.latest < self._edges[-1])
        for uses in self._expressions.elements:
            at = np.where(uses.slots >= first, times[uses.slots], np.nan)
            is_lost = ((at < cut[uses.rows, None]) & (at > self._edges[0])).any(axis=1)
            found += uses.rows[is_lost & is_checked[uses.rows]].tolist()
        for row, _, symbols, _ in self._sides:
            points = (self._catalogue.trajectories.locate(symbol)[1] for symbol in symbols)
            if is_checked[row] and any(p and self._edges[0] < p[0] < cut[row] for p in points):
                found.append(row)
        return [
            f"{name} reads a Param from an earlier sample, which the first samples lack. Shift "
            "its values in schedule= instead, or use dmpc.delay on a fixed variable."
            for name in self._names(np.array(found, np.intp))
        ]

    def changing_bounds(self) -> list[str]:
        """Warnings of the variables whose bounds differ between samples, or that have waypoints."""
        variables, edges = self._expressions.variables, self._edges
        times = self._times[: len(variables)]
        inner = np.flatnonzero((times > edges[0]) & (times < edges[-1]))
        if len(inner) == 0:
            return []
        _, first, own = np.unique(self._trajectory[inner], return_index=True, return_inverse=True)
        sample, shape = np.searchsorted(edges, times[inner]) - 1, (len(first), len(edges) - 1)

        def comes_and_goes(chosen: Mask) -> Mask:
            is_present = np.zeros(shape, bool)
            is_present[own[chosen], sample[chosen]] = True
            # The last sample may have no point before the horizon's end.
            return _comes_and_goes(is_present[:, : sample.max() + 1])

        is_free = self._expressions.free()[inner]
        varies = comes_and_goes(~is_free)
        for side in ("_lb", "_ub"):
            given = [getattr(variables[i], side) for i in inner.tolist()]
            numbers = np.array([b if type(b) in native_numeric_types else np.nan for b in given])
            varies |= comes_and_goes(np.isfinite(numbers) & is_free)
            chosen = np.isfinite(numbers) & is_free & (times[inner] <= edges[-2])
            lowest, highest = np.full((2, len(first)), np.nan)
            np.fmin.at(lowest, own[chosen], numbers[chosen])
            np.fmax.at(highest, own[chosen], numbers[chosen])
            varies |= highest - lowest > _ARITHMETIC * np.abs(highest)
        found = self._catalogue.distinct(variables[i] for i in inner[first[varies]].tolist())
        if not found:
            return []
        return [
            f"A bound or fixed value of {listed(found, _MOST_NAMES)} changes with time. Each step "
            "starts the model's time anew, so that change never comes nearer. If it follows the "
            "clock, make the bounds mutable Params and give their values in schedule=."
        ]

    def data_values(self) -> Array:
        variables, parameters, _ = self._data
        return np.append(read_values(variables), read_parameters(parameters))

    def standing_profiles(self, before: Array, now: Array) -> list[Series]:
        """The data that varies along the horizon, and is as it was a sample ago."""
        variables, parameters, trajectory = self._data
        _, first, own = np.unique(trajectory, return_index=True, return_inverse=True)
        differs = np.abs(now - now[first][own]) > _ARITHMETIC * np.abs(now)
        stands = (np.bincount(own, differs) > 0) & (np.bincount(own, now != before) == 0)
        symbols = variables + parameters if stands.any() else []
        return self._catalogue.distinct(symbols[i] for i in first[stands].tolist())

    @cached_property
    def _data(self) -> tuple[list[Any], list[Any], Indices]:
        """The fixed variables and the Params over time but for weights, and their trajectories."""
        expressions, size = self._expressions, len(self._times)
        free = expressions.free()
        is_data = np.append(~free, np.ones(size - len(free), bool)) & ~np.isnan(self._times)
        is_data &= np.bincount(self._trajectory, ~is_data)[self._trajectory] == 0
        is_used = self._padded(np.zeros(size), 0) > 0
        for uses in expressions.elements if is_data.any() else ():
            for rows, slots, _ in self._parts(uses):
                is_used[slots[~self._layout.is_memory[rows]]] = True
        symbols = expressions.variables + expressions.parameters
        found = {id(symbols[i]): symbols[i] for i in np.flatnonzero(is_data & is_used[:size])}
        read = [own for _, _, own, _ in self._sides]
        bounds = (b for v in expressions.variables for b in (v._lb, v._ub) if _is_formula(b))
        read += [self._reader.read(bound)[1] for bound in bounds]
        read += [self._reader.read(setting)[1] for setting in self.settings]
        found |= {id(s): s for own in read for s in own if not s.is_variable_type()}
        ordered = sorted(found.values(), key=lambda symbol: not symbol.is_variable_type())
        trajectory, times = timeline(ordered, self._catalogue.trajectories)
        # No sample owns the point left over, which often has the values of a steady start.
        kept = np.flatnonzero(~np.isnan(times) & (times != self._edges[-1 if self._forward else 0]))
        variables = [ordered[i] for i in kept.tolist() if ordered[i].is_variable_type()]
        return variables, [ordered[i] for i in kept[len(variables) :].tolist()], trajectory[kept]

    @cached_property
    def _sides(self) -> list[tuple[int, Shape, list[Any], list[float]]]:
        """Each side of the user's rows that is a formula of Params, as in ``f[t] == demand[t]``."""
        lower, upper = self._expressions.bounds
        return [
            (row, *self._reader.read(side))
            for row in np.flatnonzero(self._layout.is_own[: len(lower)]).tolist()
            for side in (lower[row], None if upper[row] is lower[row] else upper[row])
            if _is_formula(side)
        ]

    @cached_property
    def _is_cost(self) -> Mask:
        return np.arange(self._expressions.n_rows) >= self._expressions.n_constraints

    def _fingerprints(self) -> tuple[Array, Array]:
        """For each row, a random sum that changes with its form, and with any number's ratio."""
        expressions, random = self._expressions, np.random.default_rng(0)
        draws = random.uniform(0, _LOG_OFFSET, self._trajectory.max() + 1)[self._trajectory]
        numbers = np.append(draws, _logarithms(expressions.constants))
        marks, sizes = np.zeros(expressions.n_rows), np.zeros(expressions.n_rows)
        factors = random.uniform(0.5, 1, max(uses.slots.shape[1] for uses in expressions.elements))
        forms: dict[Shape, float] = {}
        for uses in expressions.elements:
            for rows, slots, form in self._parts(uses):
                mark = forms.setdefault(form, random.uniform(0, _LOG_OFFSET))
                np.add.at(marks, rows, mark + numbers[slots] @ factors[: slots.shape[1]])
                np.add.at(sizes, rows, 1 + slots.shape[1])
        for side, factor in zip(expressions.bounds, (1, 0.5), strict=True):
            given = [bound if isinstance(bound, int | float) else 0 for bound in side]
            marks[: len(side)] += factor * _logarithms(np.nan_to_num(np.array(given, float)))
        for row, form, _, constants in self._sides:
            marks[row] += forms.setdefault(form, random.uniform(0, _LOG_OFFSET))
            if constants:
                weights = np.resize(factors, len(constants))
                marks[row] += _logarithms(np.array(constants, float)) @ weights
                sizes[row] += len(constants)
        return marks, sizes

    def _parts(self, uses: Any) -> Iterable[tuple[Indices, Indices, Shape]]:
        """The rows, slots and form of a shape in constraints, and then in the cost."""
        is_cost = self._is_cost[uses.rows]
        if not is_cost.all():
            yield uses.rows[~is_cost], uses.slots[~is_cost], uses.shape
        if is_cost.any():
            form, slots = _without_weights(uses.shape)
            yield uses.rows[is_cost], uses.slots[is_cost][:, slots], form

    def _padded(self, symbols: Array, filler: float) -> Array:
        return np.append(symbols, np.full(len(self._expressions.constants), filler))

    def _names(self, rows: Indices) -> list[str]:
        """One for each Constraint, and one for the objective."""
        expressions = self._expressions
        constraints = rows[~self._is_cost[rows]]
        _, first = np.unique(
            expressions.constraint_families.numbers[constraints], return_index=True
        )
        names = [expressions.row_name(row) for row in constraints[first].tolist()]
        if len(constraints) < len(rows):
            names.append(expressions.row_name(expressions.n_constraints))
        shown = [f"'{name}'" for name in names[:_MOST_NAMES]]
        if len(names) > _MOST_NAMES:
            shown[-1] += f", like {len(names) - _MOST_NAMES} more,"
        return shown


class ProfileWatch:
    """Warns of data that varies along the horizon, but does not move on between samples."""

    def __init__(self, clock: ClockDependence, warn: Callable[[str], None]) -> None:
        self._clock, self._warn = clock, warn
        self._before: Array | None = None

    def next_sample(self, scheduled: Iterable[Series]) -> None:
        """Call it once in each sample. What is ``scheduled`` moves on by itself."""
        before, self._before = self._before, self._clock.data_values()
        if before is None or len(before) == 0:
            return
        known = set(scheduled)
        for series in self._clock.standing_profiles(before, self._before):
            if series not in known:
                self._warn(
                    f"'{series.name}' varies along the horizon, but has not moved on since the "
                    "last sample, so its later values never arrive. If they follow the clock, give "
                    "them in schedule=, or write them anew before each step."
                )


def _comes_and_goes(is_present: Mask) -> Mask:
    """The rows of a table by sample in which something begins after the first, and then ends."""
    changes = np.diff(is_present.astype(int), axis=1)
    return np.asarray(((changes < 0) & (np.cumsum(changes > 0, axis=1) > 0)).any(axis=1))


def _is_formula(bound: Any) -> bool:
    return bound is not None and type(bound) not in native_numeric_types


def _first_present(totals: Array, is_present: Mask) -> Array:
    return np.take_along_axis(totals, is_present.argmax(axis=1)[:, None], axis=1)


def _logarithms(numbers: Array) -> Array:
    magnitudes = np.log(np.abs(numbers), out=np.zeros(len(numbers)), where=numbers != 0)
    return np.asarray(np.sign(numbers) * (magnitudes + _LOG_OFFSET))


def _without_weights(shape: Shape) -> tuple[Shape, list[int]]:
    """What a term of the cost has within its squares, and the slots of that; or else all of it."""
    symbols, constants = slot_counts(shape)
    if _SQUARE not in shape:
        return shape, list(range(symbols + constants))
    form: list[Any] = []
    slots, awaited, constant = [], 0, symbols
    for token in shape:
        if awaited:
            is_operation = isinstance(token, tuple)
            awaited += token[1] - 1 if is_operation else -1
            form.append(token if is_operation else CONSTANT)
            slots += [] if is_operation else [constant if token is CONSTANT else token]
        elif token == _SQUARE:
            awaited = 1
        constant += token is CONSTANT
    return tuple(form), slots
