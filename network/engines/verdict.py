"""The independent check: the feeder's own engine solves a result again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..controls import Holder
from ..feeder import Extras, Referee

ORDINARY_PU = 0.3
"""A solution this close to 1 pu is far from collapse, so we should have found it."""
_PROBE_KVAR, _HELD_PU, _MOST_TRIES = 1.0, 2e-8, 60


class VerdictError(RuntimeError):
    """The referee disagrees with our power flow, so no figure of the run can be trusted."""


def confirm(referee: Referee, cases: tuple[Floats, Floats, Extras], steps: Ints, vm_pu: Floats) -> float:
    """The largest difference in pu between `vm_pu` and the referee's solution of these `Grid.cases`.

    A case that we report as having no solution must have no ordinary one. The engines may differ near collapse.
    """
    solved = ~np.isnan(vm_pu).any(axis=1)
    theirs = referee.solve(*cases)
    missed = ~solved & (np.abs(theirs - 1) < ORDINARY_PU).all(axis=1)
    if missed.any():
        raise VerdictError(f"{referee.name} finds a solution in step {steps[missed][0]}, where evcoord found none")
    difference_pu = np.abs(theirs - vm_pu)[solved].max(axis=1, initial=0.0)
    for step, difference in zip(steps[solved], difference_pu, strict=True):
        if np.isnan(difference):
            raise VerdictError(f"{referee.name} finds no solution in step {step}, where evcoord found one")
        if difference > referee.tolerance_pu:
            raise VerdictError(
                f"{referee.name} differs from evcoord by {difference:.1e} pu in step {step}; "
                f"the tolerance is {referee.tolerance_pu:.0e} pu"
            )
    return float(difference_pu.max(initial=0.0))


def holding(solve: Callable[..., Floats], holders: tuple[Holder, ...]) -> Callable[..., Floats]:
    """A referee's `solve` that also finds the holders' kvar, from that engine's solutions alone.

    The engines' own models would not do: pandapower never frees a generator that has met a limit, and OpenDSS's creeps.
    """
    return _Holding(solve, holders) if holders else solve


@dataclass(frozen=True)
class _Holding:
    solve: Callable[..., Floats]
    holders: tuple[Holder, ...]

    def __call__(self, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
        count, given = len(self.holders), vars(extras or Extras())
        spread = np.zeros((count, load_kw.shape[1]))
        for row, holder in zip(spread, self.holders, strict=True):
            row[list(holder.nodes)] = 1 / len(holder.nodes)
        target_pu, least, most = np.array([(one.vm_pu, one.least_kvar, one.most_kvar) for one in self.holders]).T

        def solved(cases: Ints, kvar: Floats) -> Floats:
            own = Extras(**{name: None if values is None else values[cases] for name, values in given.items()})
            return self.solve(load_kw[cases], load_kvar[cases] - kvar @ spread, own)

        kvar, left = np.clip(np.zeros((len(load_kw), count)), least, most), np.arange(len(load_kw))
        vm_pu = solved(left, kvar)
        for share in (0.5, 1.0):  # A heavy load may have no solution until the holders supply its kvar.
            if len(lost := left[np.isnan(vm_pu[:, 0])]):
                kvar[lost] = np.clip(share * np.abs(load_kvar[lost]).sum(axis=1, keepdims=True) / count, least, most)
                vm_pu[lost] = solved(lost, kvar[lost])
        for tries in range(_MOST_TRIES):
            if not len(left := left[~np.isnan(vm_pu[left, 0])]):
                return vm_pu
            if tries % 4 == 0:  # Newton's method, with the slopes of one case for all.
                probes_pu = solved(left[[0] * (count + 1)], kvar[left[0]] + _PROBE_KVAR * np.eye(count + 1, count))
                rise_pu = (probes_pu[:-1] - probes_pu[-1]) @ spread.T / _PROBE_KVAR
            before, lacking_pu = kvar[left], target_pu - vm_pu[left] @ spread.T
            after = before.copy()
            for one in list(range(count)) * 200:
                wanted = (lacking_pu[:, one] - (after - before) @ rise_pu[:, one]) / rise_pu[one, one]
                after[:, one] = np.clip(after[:, one] + wanted, least[one], most[one])
            kvar[left] = after
            if len(left := left[(np.abs(after - before) @ np.abs(rise_pu)).max(axis=1) > _HELD_PU]):
                vm_pu[left] = solved(left, kvar[left])
        vm_pu[left] = np.nan
        return vm_pu
