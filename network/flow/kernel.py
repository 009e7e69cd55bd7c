"""The compiled loops of the power flow. Arrays are (slots, lanes), where a lane is a case; `solver` lays them out."""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..jit import jit

_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 400
_COLLAPSED_PU = 0.2
_LANES = 32
Arrays = tuple[Any, ...]


@jit
def _draw_special(special: Arrays, special_kva: Any, equations: Any, v: Arrays, x: Arrays, drawn_kw: Floats) -> None:
    """Add the currents of the loads that lie between two conductors, or follow the voltage."""
    (terminals, laws), (v_re, v_im), (x_re, x_im), size = special, v, x, len(equations)
    for load in range(special_kva.shape[1]):
        one, other, exponent, scale = terminals[0, load], terminals[1, load], laws[0, load], 1 / laws[1, load]
        for k in range(len(special_kva)):
            if special_kva[k, load] == 0:
                continue
            re, im = v_re[one, k] - v_re[other, k], v_im[one, k] - v_im[other, k]
            square = re * re + im * im
            ratio = 1.0 if exponent == 0 else (np.sqrt(square) * scale) ** exponent
            g, h = special_kva[k, load].real * ratio, special_kva[k, load].imag * ratio
            drawn_kw[k] += g
            re, im = (g * re + h * im) / square, (g * im - h * re) / square
            if one < size:
                x_re[equations[one], k] += re
                x_im[equations[one], k] += im
            if other < size:
                x_re[equations[other], k] -= re
                x_im[equations[other], k] -= im


@jit
def _lift(controls: Arrays, control: int, at: int, k: int, v: Arrays, lifted: Any) -> None:
    (starts, slots, _, lifts, _), (v_re, v_im) = controls, v
    for end in range(starts[control], starts[control + 1]):
        lifted[end, k] = lifts[control, at, end - starts[control]] * complex(v_re[slots[end], k], v_im[slots[end], k])


@jit
def _draw_controls(controls: Arrays, positions: Any, equations: Any, v: Arrays, x: Arrays, lifted: Any) -> None:
    """Add what each control draws beyond its admittance at rest, and keep that in the slots after ground.

    A regulator is so stiff that its change of admittance, taken as a load, would diverge. So its tap is a voltage in
    series, `lifted`, and its current is found with the series voltage that the present solution was made with.
    """
    (starts, slots, at_rest, lifts, left), (v_re, v_im), (x_re, x_im) = controls, v, x
    kept = len(v_re) - len(slots)
    for control in range(positions.shape[1]):
        first, count = starts[control], starts[control + 1] - starts[control]
        for k in range(len(positions)):
            at = positions[k, control]
            for row in range(count):
                added, lift = 0j, lifts[control, at, row]
                for column in range(count):
                    volts = complex(v_re[slots[first + column], k], v_im[slots[first + column], k])
                    through = lifts[control, at, column] * volts + lift * (volts + lifted[first + column, k])
                    added += at_rest[control, row, column] * through + left[control, at, row, column] * volts
                v_re[kept + first + row, k], v_im[kept + first + row, k] = added.real, added.imag
                if slots[first + row] < len(equations):
                    x_re[equations[slots[first + row]], k] += added.real
                    x_im[equations[slots[first + row]], k] += added.imag
            _lift(controls, control, at, k, v, lifted)


@jit
def _hold(holders: Arrays, k: int, v: Arrays, held_kvar: Floats, q: Floats) -> float:
    """Move each holder's kvar towards its target, within its limits. Returns the squared pu that this moves."""
    (starts, slots, targets, rise_pu), (v_re, v_im) = holders, v
    lacking_pu, before_kvar, moved = targets[:, 0].copy(), held_kvar[:, k].copy(), 0.0
    for one in range(len(targets)):
        for slot in slots[starts[one] : starts[one + 1]]:
            lacking_pu[one] -= np.hypot(v_re[slot, k], v_im[slot, k]) / (starts[one + 1] - starts[one])
    for _ in range(1 if len(targets) == 1 else 50):
        for one in range(len(targets)):
            # Short of the whole step, since under load a kvar moves the voltage more than it does with none.
            kvar = held_kvar[one, k] + 0.8 * lacking_pu[one] / rise_pu[one, one]
            for other in range(len(targets)):
                kvar -= rise_pu[one, other] * (held_kvar[other, k] - before_kvar[other]) / rise_pu[one, one]
            held_kvar[one, k] = min(max(kvar, targets[one, 1]), targets[one, 2])
    for one in range(len(targets)):
        more_kvar = held_kvar[one, k] - before_kvar[one]
        moved += (more_kvar * rise_pu[one, one]) ** 2
        for slot in slots[starts[one] : starts[one + 1]]:
            q[slot, k] -= more_kvar / (starts[one + 1] - starts[one])
    return moved


@jit
def _substitute(factors: Arrays, tap: Floats, v: Arrays, x: Arrays, change: Floats) -> None:
    """Turn the currents into the next voltages, and add the square of their move to `change`."""
    (_, no_load, rows, columns, values, scales), (v_re, v_im), (x_re, x_im) = factors, v, x
    lanes = min(len(tap), _LANES)
    for entry in range(len(rows) if lanes == 1 else 0):  # setting up a loop over one lane would cost more than its work
        row, column, g, h = rows[entry], columns[entry], values[entry].real, values[entry].imag
        re, im = x_re[column, 0], x_im[column, 0]
        x_re[row, 0] -= g * re - h * im
        x_im[row, 0] -= g * im + h * re
    for entry in range(0 if lanes == 1 else len(rows)):
        row, column, g, h = rows[entry], columns[entry], values[entry].real, values[entry].imag
        for k in range(lanes):
            re, im = x_re[column, k], x_im[column, k]
            x_re[row, k] -= g * re - h * im
            x_im[row, k] -= g * im + h * re
    moved = 0.0
    for i in range(len(scales) if lanes == 1 else 0):
        new = no_load[i] * tap[0] - scales[i] * complex(x_re[i, 0], x_im[i, 0])
        moved += (new.real - v_re[i, 0]) ** 2 + (new.imag - v_im[i, 0]) ** 2
        v_re[i, 0], v_im[i, 0] = new.real, new.imag
    change[0] += moved
    for i in range(0 if lanes == 1 else len(scales)):
        g, h, start_re, start_im = scales[i].real, scales[i].imag, no_load[i].real, no_load[i].imag
        for k in range(lanes):
            re = start_re * tap[k] - (g * x_re[i, k] - h * x_im[i, k])
            im = start_im * tap[k] - (g * x_im[i, k] + h * x_re[i, k])
            change[k] += (re - v_re[i, k]) ** 2 + (im - v_im[i, k]) ** 2
            v_re[i, k], v_im[i, k] = re, im


@jit
def _read_out(meters: Arrays, v: Arrays, k: int, case: int, settled: bool, results: Arrays) -> float:
    """Write a case's voltages and currents. Returns NaN, as they then are, if it has no solution, and otherwise 0."""
    (ends, per_pu, _, starts, slots, factors), (v_re, v_im), (vm_pu, _, current_a, phasors_pu) = meters, v, results
    lowest = np.inf
    for node in range(len(per_pu)):
        one, other = ends[0, node], ends[1, node]
        square = (v_re[one, k] - v_re[other, k]) ** 2 + (v_im[one, k] - v_im[other, k]) ** 2
        vm_pu[case, node] = np.sqrt(square) * per_pu[node]
        lowest = min(lowest, vm_pu[case, node])
    unknown = 0.0 if settled and lowest > _COLLAPSED_PU else np.nan
    for node in range(0 if unknown == 0.0 else len(per_pu)):
        vm_pu[case, node] = np.nan
    for gauge in range(current_a.shape[1]):
        re = im = unknown
        for entry in range(starts[gauge], starts[gauge + 1]):
            i, g, h = slots[entry], factors[entry].real, factors[entry].imag
            re += g * v_re[i, k] - h * v_im[i, k]
            im += g * v_im[i, k] + h * v_re[i, k]
        current_a[case, gauge] = np.sqrt(re * re + im * im)
    for i in range(phasors_pu.shape[1]):
        phasors_pu[case, i] = complex(v_re[i, k] + unknown, v_im[i, k])
    return unknown


@jit
def _taken_kw(conductances: Arrays, v: Arrays, k: int) -> float:
    (rows, columns, values), (v_re, v_im), kw = conductances, v, 0.0
    for entry in range(len(values)):
        i, j = rows[entry], columns[entry]
        kw += (complex(v_re[i, k], -v_im[i, k]) * values[entry] * complex(v_re[j, k], v_im[j, k])).real
    return kw


@jit
def iterate(loads: Arrays, model: Arrays, results: Arrays) -> None:
    kw, kvar, special_kva, shunt_kvar, source_scale, positions, near_pu = loads
    factors, meters, special, controls, holders, (source, shunts) = model
    equations, no_load, ends, drawn, conductors = factors[0], factors[1], meters[0], meters[2], controls[1]
    # A few cases of a large feeder are quicker one by one.
    size, every = len(equations), len(no_load)
    width = 1 if size > 200 and len(kw) < 10 else max(min(_LANES, len(kw)), 1)
    p, q, b = np.empty((every, width)), np.empty((every, width)), np.empty((every, width))
    v_re, v_im = np.zeros((every + len(conductors), width)), np.zeros((every + len(conductors), width))
    x_re, x_im = np.empty((size, width)), np.empty((size, width))
    v, x, totals_kw = (v_re, v_im), (x_re, x_im), results[1]
    change, live, tap, special_kw = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    for first in range(0, len(kw), width):
        lanes = min(_LANES, width, len(kw) - first)
        lifted, held_kvar = np.zeros((len(conductors), lanes), np.complex128), np.zeros((len(holders[2]), lanes))
        for k in range(lanes):
            live[k], tap[k] = 1.0, source_scale[first + k] if len(source_scale) else 1.0
        for i in range(every):
            for k in range(lanes):
                p[i, k] = q[i, k] = b[i, k] = 0.0
                v_re[i, k], v_im[i, k] = no_load[i].real * tap[k], no_load[i].imag * tap[k]
        for k in range(lanes if len(near_pu) else 0):
            for i in range(size):
                v_re[i, k], v_im[i, k] = near_pu[i].real, near_pu[i].imag
            for control in range(positions.shape[1]):
                _lift(controls, control, positions[first + k, control], k, v, lifted)
        for node in range(ends.shape[1]):
            for k in range(lanes if ends[1, node] == every - 1 else 0):
                p[ends[0, node], k] += kw[first + k, node]
                q[ends[0, node], k] += kvar[first + k, node]
                b[ends[0, node], k] += shunt_kvar[first + k, node] if len(shunt_kvar) else 0.0
        left = lanes
        for iteration in range(_MAX_ITERATIONS):
            for k in range(lanes):
                change[k] = (
                    _hold(holders, k, v, held_kvar, q) if len(held_kvar) and iteration else len(held_kvar) * 1e-9
                )
                special_kw[k] = 0.0
            for i in range(size if lanes == 1 else 0):
                re, im, row = v_re[i, 0], v_im[i, 0], equations[i]
                inverse = 1.0 / (re * re + im * im + 1e-300)
                g, h = p[i, 0] * inverse, q[i, 0] * inverse - b[i, 0]
                x_re[row, 0], x_im[row, 0] = g * re + h * im, g * im - h * re
            for i in range(0 if lanes == 1 else size):
                row = equations[i]
                for k in range(lanes):
                    inverse = 1.0 / (v_re[i, k] * v_re[i, k] + v_im[i, k] * v_im[i, k] + 1e-300)
                    g, h = p[i, k] * inverse, q[i, k] * inverse - b[i, k]
                    x_re[row, k] = g * v_re[i, k] + h * v_im[i, k]
                    x_im[row, k] = g * v_im[i, k] - h * v_re[i, k]
            if special_kva.size:
                _draw_special(special, special_kva[first : first + lanes], equations, v, x, special_kw)
            if positions.size:
                _draw_controls(controls, positions[first : first + lanes], equations, v, x, lifted)
            _substitute(factors, tap[:lanes], v, x, change)
            # A case is read out when it converges, so its result never depends on the rest of the batch.
            for k in range(lanes):
                settled = change[k] <= _TOLERANCE_PU**2 * size
                if live[k] == 0.0 or (not settled and change[k] < size and iteration + 1 < _MAX_ITERATIONS):
                    continue
                live[k], left = 0.0, left - 1
                supplied_kw, load_kw = _read_out(meters, v, k, first + k, settled, results), special_kw[k]
                for i in range(every - 1):
                    supplied_kw += (drawn[i].real * v_re[i, k] - drawn[i].imag * v_im[i, k]) * tap[k]
                    supplied_kw += p[i, k] if i >= size else 0.0
                    load_kw += p[i, k]
                for end in range(len(conductors)):
                    i = conductors[end]
                    if i >= size:
                        supplied_kw += v_re[i, k] * v_re[every + end, k] + v_im[i, k] * v_im[every + end, k]
                supplied_kw -= _taken_kw(source, v, k)
                load_kw += _taken_kw(shunts, v, k)
                totals_kw[0, first + k], totals_kw[1, first + k] = supplied_kw, supplied_kw - load_kw
            if left == 0:
                break
