"""The aggregator's side of coordination by prices. The allocator `prices` is the other."""

from dataclasses import replace
from typing import Any

import numpy as np

from evcoord.network.arrays import Floats

from ...core.booking import Booking
from ...core.limits import SharedLimits
from ...core.objective import costs_of
from ..context.view import Message
from ..views import SchedulerView


class AnswersPrices:
    """A scheduler that inherits this answers each `price` message with a `demand`.

    A `price` has `iteration` and `per_kwh`, which gives each bus a surcharge for each step. The `demand` has the same
    `iteration`; `kw`, what the cars would draw at each bus and step if there were no limit; and `cost`, what that plan
    adds to the drivers' objective, without the surcharge. If the `price` has `with_plan`, the `demand` also has `plan`:
    the `kw` and `cost` of the plan in force. Other messages are passed over.
    """

    def on_message(self, view: SchedulerView, message: Message) -> None:
        if message.kind != "price" or not isinstance(per_kwh := message.payload.get("per_kwh"), dict):
            return
        if view.sites:  # Their plans rest on their own tariffs and limits, so they keep to what they are allocated.
            view.note_figure("prices_passed_over_at_sites", 1)
            return
        view = self.as_weighed(view)
        buses, steps = list(dict.fromkeys((*view.buses, *view.uncontrolled_kw))), len(view.step_h)
        surcharge = np.zeros((len(buses), steps))
        for row, bus in enumerate(buses):
            own = np.ravel(per_kwh.get(bus, ()))[:steps]
            surcharge[row, : len(own)] = own
        flexibility = replace(view, bus_index=np.array([buses.index(bus) for bus in view.buses], np.int64)).flexibility
        costs = costs_of(flexibility, view.price, view.export_price, view.wear_per_kwh)
        booking = Booking(flexibility, costs, SharedLimits.of(np.zeros((len(buses), 0)), np.zeros((0, steps))))

        def quoted(plan_kw: Floats) -> dict[str, Any]:
            # One car's discharge makes no headroom for another, so only what is drawn counts.
            drawn_kw = flexibility.by_place(plan_kw.clip(0.0), len(buses))
            kw = {bus: own + view.uncontrolled_kw.get(bus, 0.0) for bus, own in zip(buses, drawn_kw, strict=True)}
            return {"kw": kw, "cost": booking.score(plan_kw)}

        demand = quoted(booking._replace(costs=costs.plus(flexibility, surcharge)).alone())
        if message.payload.get("with_plan"):
            demand["plan"] = quoted(booking.keep(flexibility.in_slots(view.planned_kw), np.arange(len(view.buses))).kw)
        view.send(message.sender, "demand", iteration=message.payload.get("iteration"), **demand)

    def as_weighed(self, view: SchedulerView) -> SchedulerView:
        """The view with the weights that the scheduler plans by."""
        return view
