"""What the cars gave back, and what it cost their owners."""

import numpy as np

from ..charts import BLUE, ORANGE, steps, time_chart
from ..document import note, table
from ..facts import Facts, counted

MAX_OWNERS = 25
_COLUMNS = ["discharged_kwh", "cost", "wear_cost", "payment_due"]


def discharge(facts: Facts) -> str:
    if not facts.summary.get("discharged_kwh"):
        return ""
    sessions, currency = facts.run.sessions, facts.summary["currency"]
    givers = sessions[sessions.discharged_kwh > 0]
    shown = givers.sort_values(["payment_due", "discharged_kwh"], ascending=False).head(MAX_OWNERS)
    rows = [["All that discharged", *(f"{value:z,.2f}" for value in givers[_COLUMNS].sum())]]
    rows += [[name, *(f"{value:z,.2f}" for value in own)] for name, *own in shown[["session", *_COLUMNS]].to_numpy()]
    text = f"{counted(len(givers), 'session')} gave energy back. The payment due leaves an owner as well off, wear"
    text += " included, as charging at once." + f" These {len(shown)} are owed most." * (len(shown) < len(givers))
    traces = [steps("Charging", _mean_kw(facts, 1), BLUE), steps("Discharging", _mean_kw(facts, -1), ORANGE)]
    money = [f"{name}, {currency}" for name in ("Energy cost", "Wear", "Payment due")]
    drawn = time_chart(facts.clock, traces, "Cars, step mean kW")
    return note(text) + drawn + table(["Session", "Given back, kWh", *money], rows)


def _mean_kw(facts: Facts, sign: int) -> list[float]:
    """(steps,) of the stretches that run one way."""
    clock, own = facts.clock, facts.run.charging[facts.run.charging.kw * sign > 0]
    start_h, end_h, kw = clock.hours(own.start), clock.hours(own.end), own.kw.to_numpy(float)
    edges_h = np.arange(clock.steps + 1) * clock.step_h
    return list(np.diff([kw @ np.clip(edge_h, start_h, end_h) for edge_h in edges_h]) / clock.step_h)
