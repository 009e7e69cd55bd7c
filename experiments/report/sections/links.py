"""How unreliable the links were, the messages that were lost, and the fallbacks that followed."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..charts import BLUE, ORANGE, steps, time_chart
from ..document import bullets, note, table
from ..facts import Facts, counted

MAX_AGENTS = 10


def links(facts: Facts) -> str:
    lost, fallbacks = (facts.summary.get(key, 0) for key in ("messages_lost", "fallbacks"))
    conditions = bullets(_conditions(facts.settings.get("links", {})))
    if not lost and not fallbacks:
        return conditions and conditions + note("Every message arrived, and no aggregator fell back.")
    kinds = pa.array(["lost", "fallback"])
    mishaps = pa.Table.from_batches(
        batch.select(["time", "sender", "kind"]).filter(pc.is_in(batch["kind"], kinds)) for batch in facts.log()
    ).to_pandas()
    mishaps["step"] = (facts.clock.hours(mishaps.time) // facts.clock.step_h).astype(int).clip(0, facts.clock.steps - 1)

    def chart(kind: str, title: str, colour: str) -> str:
        counts = mishaps.step[mishaps.kind == kind].value_counts().reindex(range(facts.clock.steps), fill_value=0)
        return time_chart(facts.clock, [steps(title, counts.tolist(), colour)], f"{title} in each step")

    by_agent = mishaps.groupby(["sender", "kind"]).size().unstack(fill_value=0)
    by_agent = by_agent.reindex(columns=["lost", "fallback"], fill_value=0)
    worst = by_agent.sort_values(["fallback", "lost"], ascending=False).head(MAX_AGENTS)
    rows = [[name, f"{its_lost:,}", f"{its_fallbacks:,}"] for name, its_lost, its_fallbacks in worst.itertuples()]
    text = (
        f"{counted(lost, 'message')} did not arrive. {counted(fallbacks, 'request')} had no answer in time, so the"
        " aggregator kept to the power that it had been allowed before, and asked again."
    )
    text += f" The table has the {MAX_AGENTS} agents that were hit most." * (len(by_agent) > MAX_AGENTS)
    charts = chart("lost", "Messages lost", BLUE) + chart("fallback", "Fallbacks", ORANGE)
    return conditions + note(text) + charts + table(["Agent", "Its messages lost", "Fallbacks"], rows)


def _conditions(given: Mapping[str, Any]) -> list[str]:
    """The scenario's `links` in words; nothing where they are perfect."""
    delay_s, jitter_s = given.get("delay_s", 0), given.get("jitter_s", 0)
    longest = f" to {delay_s + jitter_s:g}" if jitter_s else ""
    lines = [f"A message takes {delay_s:g}{longest} s."] if delay_s or jitter_s else []
    for key, fate in (("loss_share", "being lost"), ("duplicate_share", "arriving twice")):
        if given.get(key):
            lines.append(f"A message has a {100 * given[key]:g}% chance of {fate}.")
    outages = given.get("outages", [])
    return lines + [f"{out['agent']} is out for {out['hours']:g} h from {out['start']}." for out in outages]
