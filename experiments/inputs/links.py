"""The links of a scenario."""

from collections.abc import Collection

from evcoord.agents.links import Links, Outage
from evcoord.agents.messages import DNO
from evcoord.agents.physics.timeline import HOUR_US, Timeline

from ..errors import Problems, suggest
from ..scenario.keys import Keys


def links_of(
    keys: Keys, timeline: Timeline | None, aggregators: Collection[str], problems: Problems, notes: list[str]
) -> Links | None:
    """None where they are perfect."""
    given, outages, agents = keys.links, [], [DNO, *aggregators]
    for number, outage in enumerate(given.outages):
        key = f"links.outages[{number}]"
        if outage.agent not in agents:
            problems.append(
                f"{key}.agent = {outage.agent!r} is no DNO or aggregator of this run; {suggest(outage.agent, agents)}"
            )
        if timeline is None:
            continue
        try:
            start_us = timeline.find_us(outage.start)
        except (ValueError, OverflowError):
            problems.append(f"{key}.start = {outage.start!r}: write a time as 18:00 or 2026-01-14T18:00")
            continue
        outages.append(Outage(outage.agent, start_us, start_us + round(outage.hours * HOUR_US)))
        if outages[-1].end_us <= 0 or start_us >= timeline.end_us:
            problems.append(f"{key} lies outside the run; change its start")
    delays_us = round(given.delay_s * 1e6), round(given.jitter_s * 1e6)
    if not (any(delays_us) or given.loss_share or given.duplicate_share or outages):
        return None
    if timeline and 3 * sum(delays_us) > timeline.step_us:
        notes.append("Messages can take over a third of a step, so many allocations and set-points expire on the way")
    return Links(*delays_us, given.loss_share, given.duplicate_share, tuple(outages), given.fallback_share)
