"""A control problem handed to CasADi and IPOPT, with the same equations, knots and Runge-Kutta steps."""

import contextlib
import operator
import shutil
import tempfile
import time

import casadi
import numpy as np

from hpcopt.simulation.controlled import ControlledSimulator
from hpcopt.system.graph import ARRAYS, CONTROLS, PARAMETERS, STATES
from hpcopt.usercode.arguments import array_entries, flatten

_OPERATIONS = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv}
_OPERATIONS |= {"negative": operator.neg, "exp": casadi.exp}
_MOST_COMPILED = 60_000  # operations: the C compiler takes too long over more


def _replayed(program, inputs):
    values = []
    for operation, operands, detail in program.nodes:
        if operands:
            values.append(_OPERATIONS[operation](*(values[operand] for operand in operands)))
        else:
            values.append(inputs[detail[0]][detail[1]] if operation == "input" else float.fromhex(detail))
    return casadi.vertcat(casadi.SX(0, 1), *(values[output] for output in program.outputs[:-1]))


class Transcription:
    """By multiple or single shooting. Its functions are compiled to machine code where they are small enough."""

    def __init__(self, problem, values, is_multiple, hessian):
        model, p = problem.model, problem.model.arguments(values)
        self._system, self._grid = ControlledSimulator.of(model, values).system, model.time_grid(values)
        self._fixed = {PARAMETERS: flatten(p), ARRAYS: array_entries(p).tolist()}
        grid, start, controls = self._grid, casadi.DM(model.initial_state(values)), model.controls.size
        self.low, self.high = (np.tile(bound, grid.control_rows) for bound in model.bounds(values)[:2])
        step, u = self._interval(len(model.state_names), controls), casadi.MX.sym("u", controls, grid.control_rows)
        left, right = u[:, : grid.intervals], u[:, grid.is_linear :]
        path, costs, limits = step.mapaccum(grid.intervals)(start, left, right)
        self._start = casadi.Function("start", [casadi.vec(u)], [casadi.vec(path) if is_multiple else casadi.MX(0, 1)])
        nodes, gaps = casadi.MX(0, 1), casadi.MX(0, 1)
        if is_multiple:
            nodes = casadi.MX.sym("nodes", *path.shape)
            ends, costs, limits = step.map(grid.intervals)(casadi.horzcat(start, nodes[:, :-1]), left, right)
            path, gaps = nodes, casadi.vec(ends - nodes)
        y = casadi.SX.sym("y", path.shape[0])
        final = casadi.Function("final", [y], [_replayed(self._system.final, self._fixed | {STATES: y})])(path[:, -1])
        limits = casadi.vertcat(casadi.vec(limits), casadi.vec(final[1:]))
        self._pose(u, nodes, casadi.sum2(costs) + final[0], gaps, limits)
        self._hessian, self._step, self._functions = hessian, step, {}

    def _pose(self, u, nodes, cost, gaps, limits):
        self._nlp = {"x": casadi.vertcat(casadi.vec(u), casadi.vec(nodes)), "f": cost}
        self._nlp["g"], free = casadi.vertcat(gaps, limits), np.full(nodes.numel(), np.inf)
        self._bounds = {"lbx": np.append(self.low, -free), "ubx": np.append(self.high, free), "ubg": 0}
        self._bounds["lbg"] = np.append(np.zeros(gaps.numel()), np.full(limits.numel(), -np.inf))

    def _interval(self, states, controls, *drawn):
        grid, system = self._grid, self._system
        first, left, right = (
            casadi.SX.sym(name, size) for name, size in zip("ylr", (states, controls, controls), strict=True)
        )

        def at(program, state, passed):
            return _replayed(program, self._fixed | {STATES: state, CONTROLS: left + passed * (right - left)})

        y, cost, limits, h = first, 0, [], grid.step_length
        for sub in range(grid.substeps):
            change = k = at(system.rates, y, sub / grid.substeps)
            if system.is_continuous:
                for share, weight in ((0.5, 2), (0.5, 2), (1, 1)):
                    k = at(system.rates, y + share * h * k[:-1], (sub + share) / grid.substeps)
                    change = change + weight * k
                change = casadi.vertcat(y, 0) + h / 6 * change
            y, cost = change[:-1], cost + change[-1]
            # One that is linear in the controls alone holds between the knots if it holds at them.
            if (limit := at(system.path, y, (sub + 1) / grid.substeps)).numel() and casadi.depends_on(limit, first):
                limits.append(limit)
        limits = limits or [at(system.path, y, 0), at(system.path, y, 1)]
        return casadi.Function("interval", [first, left, right, *drawn], [y, cost, casadi.vertcat(*limits)])

    def solver(self, **ipopt):
        """Returns a function of the first controls, which gives the controls found and the seconds that IPOPT took."""
        ipopt |= {"print_level": 0, "sb": "yes", "hessian_approximation": self._hessian, "max_iter": 500}
        options = {"print_time": False, "ipopt": ipopt}
        if not self._functions:
            is_small = shutil.which("gcc") and self._step.n_instructions() * self._step.nnz_in() < _MOST_COMPILED
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                plain = casadi.nlpsol("plain", "ipopt", self._nlp, options)
                if is_small:
                    plain.generate_dependencies("nlp.c")
                    plain = casadi.Importer("nlp.c", "shell", {"flags": ["-O2", "-march=native"], "cleanup": False})
                self._functions["nlp"] = plain if is_small else self._nlp
        solver = casadi.nlpsol("solver", "ipopt", self._functions["nlp"], options)

        def solve(controls):
            start = np.append(controls, self._start(controls).full())
            began = time.perf_counter()
            found = solver(x0=start, **self._bounds)["x"]
            return found.full().ravel()[: len(controls)], time.perf_counter() - began

        return solve


class OverDraws(Transcription):
    """One control for the mean cost of all draws, with the constraints of those that are `held`."""

    def __init__(self, problem, values, is_multiple, hessian, draws, held):
        """`draws` has a column for each parameter by name. The model may have no final cost or constraints."""
        model, p = problem.model, problem.model.arguments(values)
        self._system, self._grid = ControlledSimulator.of(model, values).system, model.time_grid(values)
        drawn, grid, controls = casadi.SX.sym("p", len(draws)), self._grid, model.controls.size
        symbols = p._replace(**dict(zip(draws, casadi.vertsplit(drawn), strict=True)))
        self._fixed = {PARAMETERS: flatten(symbols), ARRAYS: array_entries(p).tolist()}
        self.low, self.high = (np.tile(bound, grid.control_rows) for bound in model.bounds(values)[:2])
        step, u = self._interval(model.states.size, controls, drawn), casadi.MX.sym("u", controls, grid.control_rows)
        table, start = np.array(list(draws.values())), casadi.DM(model.initial_state(values))
        is_plain = ControlledSimulator.of(model, values).has_plain_cost
        table, held = (table[:, held], held[held]) if is_plain else (table, held)  # The other draws would be idle.
        count, left, right = len(held), u[:, : grid.intervals], u[:, grid.is_linear :]
        path, costs, limits = step.mapaccum(grid.intervals).map(count)(
            start, left, right, np.repeat(table, grid.intervals, axis=1)
        )
        self._start = casadi.Function("start", [casadi.vec(u)], [casadi.vec(path) if is_multiple else casadi.MX(0, 1)])
        nodes, gaps = casadi.MX(0, 1), casadi.MX(0, 1)
        if is_multiple:
            nodes = casadi.MX.sym("nodes", *path.shape)
            firsts = [casadi.horzcat(start, one[:, :-1]) for one in casadi.horzsplit(nodes, grid.intervals)]
            ends, costs, limits = step.map(grid.intervals * count)(
                casadi.horzcat(*firsts), left, right, np.repeat(table, grid.intervals, axis=1)
            )
            gaps = casadi.vec(ends - nodes)
        limits = casadi.vec(limits[:, np.flatnonzero(np.repeat(held, grid.intervals)).tolist()])
        self._pose(u, nodes, casadi.sum2(costs) / count, gaps, limits)
        self._hessian, self._step, self._functions = hessian, step, {}
