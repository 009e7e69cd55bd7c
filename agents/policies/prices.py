"""Coordination by prices. It uses only what `evcoord.agents.policies` offers, so a copy runs as a policy file.

In each round the DNO sends a surcharge for each bus and step, and each aggregator answers with the total that its cars
would then draw, and what that plan costs them. The DNO finds the cheapest blend of all the answers so far that keeps
the limits. The shadow prices of the limits are the next surcharges. It ends when no answer would improve the blend,
and then allocates the blend. The plans in force count as answers too. It never sees a single car.

This is the decomposition of Dantzig and Wolfe, Operations Research 8, 101 (1960). Unlike raising the price wherever a
limit is broken, it needs no step size, and does not send the whole fleet from one cheap hour to the next for ever.

Between rounds, and for an aggregator that has not answered, power is shared as by `proportional`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import optimize, sparse

from evcoord.agents.policies import AllocatorView, Memory, Message, PolicySettings, built_in

Floats = NDArray[np.float64]
_TRIES = 3
"""After so many calls that nobody has answered, nobody will."""
_DEAREST_TIMES = 100
"""No surcharge is above this many times the dearest price. A limit that even that cannot keep is kept by sharing."""


class Prices:
    class Settings(PolicySettings):
        iterations: int = Field(default=40, ge=1, le=400, description="Most exchanges of prices and answers in a round")
        tolerance: float = Field(
            default=1e-3, ge=0, le=1, description="A round ends when the answers gain less than this share of the cost"
        )

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()
        self._sharing = built_in("proportional")()
        self._rounds: Memory[dict[int, _Round]] = Memory(dict)
        """The round of the current step, if it has one."""

    def allocate(self, view: AllocatorView) -> Floats:
        rounds, step = self._rounds.of(view), view.grid.step
        is_open = view.round or not view.floor_kw.any()
        if is_open and step not in rounds and len(view.step_h) > 1:
            rounds.clear()
            if (round_ := _Round(view, self.settings.tolerance)).rows:
                rounds[step] = round_
                self._ask(view, round_)
        if step in rounds and (blend_kw := rounds[step].take_blend()):
            view = _with_floors(view, blend_kw)
        return self._sharing.allocate(view)

    def on_message(self, view: AllocatorView, message: Message) -> bool:
        round_ = self._rounds.of(view).get(view.grid.step)
        if round_ is None or round_.is_over:
            return False
        if message.payload.get("iteration") != round_.iteration:
            return False
        if message.kind == "demand" and message.sender in round_.rows:
            round_.add(message.sender, message.payload)
        if message.kind != "answers_due":
            return False
        settled = round_.blend()
        # On slow links, the cars must still have time to use the outcome.
        out_of_time = view.step_h[0] - 2 * view.link_s / 3600 < round_.step_h[0] / 2
        unheard = round_.iterations == _TRIES and not round_.history
        if not (settled or out_of_time or unheard or round_.iterations == self.settings.iterations):
            self._ask(view, round_)
            return False
        round_.is_over = True
        view.note_figure("price_iterations", round_.iterations, over="mean")
        view.note_figure("price_rounds_unsettled", not settled)
        if round_.history:
            view.note_search("prices", len(round_.history), round_.history[0], round_.history[-1], round_.history)
        return True

    def _ask(self, view: AllocatorView, round_: "_Round") -> None:
        round_.iterations += 1
        for name, rows in round_.rows.items():
            per_kwh = {round_.buses[row]: round_.surcharge[row] for row in rows}
            view.send(name, "price", iteration=round_.iteration, per_kwh=per_kwh, with_plan=not round_.has_heard(name))
        view.remind(2 * view.link_s, "answers_due", iteration=round_.iteration)


class _Answer(NamedTuple):
    aggregator: str
    kw: Floats
    """(claims, steps)"""
    cost: float


class _Round:
    """Claims and steps are those of the view that opened it."""

    def __init__(self, view: AllocatorView, tolerance: float) -> None:
        self._tolerance = tolerance
        self.buses, self.step_h, self._grid, self._floor_kw = view.buses, view.step_h, view.grid, view.floor_kw
        asking = np.array(view.aggregators)[(view.ceiling_kw > view.floor_kw).any(axis=1)].tolist()
        self.rows = {name: [row for row, own in enumerate(view.aggregators) if own == name] for name in asking}
        """The claims of each aggregator that takes part. One whose request has not come keeps its plan."""
        self.surcharge = np.zeros(view.floor_kw.shape)
        self.iterations, self.is_over = 0, False
        self.history: list[float] = []
        """The cost of the blend after each iteration, with that of any excess over the limits."""
        self._dearest = _DEAREST_TIMES * (np.abs(view.price).max() or 1.0)
        self._answers: list[_Answer] = []
        self._fresh: dict[str, _Answer] = {}
        self._gains: dict[str, float] = {}
        """By how much each aggregator's latest answer was cheaper than its part of the blend."""
        self._worth: dict[str, float] = {}
        """What each aggregator's part of the blend costs at the surcharges."""
        self._weights = sparse.csr_array((0, view.floor_kw.size))
        """(cuts, claims x steps). A cut is one limit in one step, as a linear bound on kW."""
        self._headroom_kw, self._cut_steps = np.zeros(0), np.zeros(0, int)
        self._blend_kw: Floats | None = None

    @property
    def iteration(self) -> str:
        """Names the exchange, so that a late answer is not taken for one to the next prices."""
        return f"{self._grid.step}.{self.iterations}"

    def has_heard(self, aggregator: str) -> bool:
        return aggregator in self._worth

    def add(self, aggregator: str, demand: dict[str, Any]) -> None:
        self._fresh[aggregator] = self._read(aggregator, demand)
        if "plan" in demand:
            # It counts as a little cheaper, so that plans move only for a gain. Word of a move can be lost.
            plan = self._read(aggregator, demand["plan"])
            self._answers.append(plan._replace(cost=plan.cost - self._tolerance * abs(demand["cost"])))

    def blend(self) -> bool:
        """Take in the new answers, and set the next surcharges. Says whether the round is settled."""
        fresh, self._fresh = self._fresh, {}
        gains = {name: self._worth.get(name, np.inf) - self._at_surcharge(answer) for name, answer in fresh.items()}
        self._answers += [fresh[name] for name, gain in gains.items() if gain > 0]
        if not self._answers:
            return False
        turnover = sum(abs(answer.cost) for answer in fresh.values())
        self._gains |= gains  # Where an answer is lost, the one before stands for it.
        if self.history and sum(self._gains.values()) <= self._tolerance * turnover and not self._cut():
            self.history.append(self.history[-1])
            return True
        self.history.append(self._solve())
        if self._cut():
            self.history[-1] = self._solve()
        return False

    def take_blend(self) -> dict[str, Floats]:
        """Once the round is over, and only once: the kW by bus of those who have answered."""
        if not self.is_over or self._blend_kw is None:
            return {}
        blend_kw, self._blend_kw = self._blend_kw, None
        return {self.buses[row]: blend_kw[row] for name in self._worth for row in self.rows[name]}

    def _read(self, aggregator: str, quoted: dict[str, Any]) -> _Answer:
        kw = np.zeros(self.surcharge.shape)
        for row in self.rows[aggregator]:
            own = np.ravel(quoted["kw"].get(self.buses[row], ()))[: len(kw[row])]
            kw[row, : len(own)] = own
        return _Answer(aggregator, kw, quoted["cost"])

    def _at_surcharge(self, answer: _Answer) -> float:
        return answer.cost + float((self.surcharge * answer.kw).sum(axis=0) @ self.step_h)

    def _solve(self) -> float:
        """The shares of each aggregator's answers add up to 1. An excess over a cut has the dearest price."""
        names, own = np.unique([answer.aggregator for answer in self._answers], return_inverse=True)
        silent_kw = self._floor_kw.copy()
        silent_kw[[row for name in names for row in self.rows[name]]] = 0.0
        plans_kw = np.array([answer.kw.ravel() for answer in self._answers])
        cuts = len(self._headroom_kw)
        found = optimize.linprog(
            np.append([answer.cost for answer in self._answers], self._dearest * self.step_h[self._cut_steps]),
            A_ub=np.hstack([self._weights @ plans_kw.T, -np.eye(cuts)]),
            b_ub=self._headroom_kw - self._weights @ silent_kw.ravel(),
            A_eq=np.hstack([own == np.arange(len(names))[:, None], np.zeros((len(names), cuts))]),
            b_eq=np.ones(len(names)),
        )
        if not found.success:
            raise ArithmeticError(f"no blend of the answers was found: {found.message}")
        self._blend_kw = silent_kw + (found.x[: len(own)] @ plans_kw).reshape(silent_kw.shape)
        self.surcharge = (-found.ineqlin.marginals @ self._weights).reshape(silent_kw.shape) / self.step_h + 0.0
        self._worth = dict(zip(names.tolist(), found.eqlin.marginals.tolist(), strict=True))
        return float(found.fun)

    def _cut(self) -> bool:
        """Solve the blend's power flows. In each step, add a cut if it breaks a limit by more than was known."""
        assert self._blend_kw is not None
        grid, steps = self._grid, np.arange(len(self.step_h))
        kw = self._blend_kw.T.copy()
        slack = grid.slack(kw, steps)
        if (lost := np.isnan(slack).any(axis=1)).any():  # Just past the first limit, the flow has a solution.
            kw[lost] *= np.minimum(1.05 * grid.reach(0.0, kw[lost], steps[lost]), 1.0)[:, None]
            slack[lost] = grid.slack(kw[lost], steps[lost])
        unit = np.maximum(grid.sensitivity.max(axis=1), 1e-12)
        excess_kw = np.nan_to_num(-slack - grid.noise) / unit * (grid.sensitivity.max(axis=1) > 0)
        known_kw = np.zeros(len(steps))
        np.maximum.at(known_kw, self._cut_steps, self._weights @ self._blend_kw.ravel() - self._headroom_kw)
        broken = np.flatnonzero(excess_kw.max(axis=1) > known_kw + 1e-3 * kw.sum(axis=1))
        for step in broken:
            limit, weights = excess_kw[step].argmax(), np.zeros(self.surcharge.shape)
            weights[:, step] = grid.sensitivity[limit].clip(0.0) / unit[limit]
            self._weights = sparse.vstack([self._weights, sparse.csr_array(weights.reshape(1, -1))], "csr")
            self._headroom_kw = np.append(self._headroom_kw, weights[:, step] @ kw[step] - excess_kw[step, limit])
        self._cut_steps = np.append(self._cut_steps, broken)
        return bool(len(broken))


def _with_floors(view: AllocatorView, blend_kw: dict[str, Floats]) -> AllocatorView:
    """The blend takes the place of what was planned, and sharing then hands out what is left."""
    floor_kw = view.floor_kw.copy()
    for row, bus in enumerate(view.buses):
        if bus in blend_kw:
            own_kw = blend_kw[bus][: floor_kw.shape[1]]
            floor_kw[row, : len(own_kw)] = np.minimum(own_kw, view.ceiling_kw[row, : len(own_kw)])
    need_kw = np.minimum(floor_kw + view.need_kw - view.floor_kw, view.ceiling_kw)
    return replace(view, floor_kw=floor_kw, need_kw=need_kw, want_kw=np.maximum(view.want_kw, need_kw))
