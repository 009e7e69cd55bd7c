"""One agent's story in plain sentences. Every cause in it is one that the log recorded."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from statistics import fmean
from typing import Any

from evcoord.agents.kinds import KINDS

from ..errors import InputError, suggest
from ..store.run_data import RunData
from .entries import Entry, Log, rows
from .lines import limit_of, switchings
from .spells import HOUR_US, Spell, as_metered, because, obeyed, spells_of, stretches_of, too_late_us

_MOST_SWITCHINGS = 20
_DNO_KINDS = ("request", "allocation", "curtail", "search", "clipped", "control", "lost")
_Row = dict[str, Any]


def explain(run: RunData, agent: str) -> str:
    """The story of an EV, one of its sessions, an aggregator, a site or its battery, or `dno`."""
    if not run.files.has("summary.json"):
        raise InputError(f"{run.folder} is a failed run, which has only its log; read that with `evcoord log`")
    teller, sessions = _Teller(run), run.files.table("sessions")
    if agent == "dno":
        return "\n".join(teller.dno())
    if site := next((name for name in run.summary.get("sites", ()) if agent in (name, f"{name}-battery")), None):
        return "\n".join(teller.site(site))
    for column in ("ev", "aggregator", "session"):
        if own := rows(sessions, column, [agent]):
            if column == "aggregator":
                return "\n".join(teller.aggregator(agent, own))
            entries = list(teller.log.entries([own[0]["ev"]]))
            return "\n\n".join("\n".join(teller.session(session, entries)) for session in own)
    raise InputError(
        f"{agent} is not an EV, a session or an aggregator of this run; {suggest(agent, teller.log.agents)}"
    )


class _Teller:
    def __init__(self, run: RunData) -> None:
        self.log, self._run = Log(run), run
        self._currency, self._policy = run.summary["currency"], run.settings["policy"]
        self._prices = run.files.table("grid", ["price"])["price"].to_pylist()

    @cached_property
    def _charging(self) -> Any:
        return self._run.files.table("charging")

    def session(self, session: _Row, entries: Sequence[Entry]) -> Iterator[str]:
        own = [entry for entry in entries if entry.detail.get("session") == session["session"]]
        arrival, stated, departure = session["arrival"], session["stated_departure"], session["departure"]
        came = f"came to the site {session['site']} at" if session.get("site") else "plugged in at"
        wish = {"wait": " The driver wanted an early charge.", "cost": " The driver wanted a cheap charge."}
        yield (
            f"{session['ev']} {came} bus {session['bus']} on {self.log.time(arrival):%Y-%m-%d at %H:%M:%S}"
            f"{self.log.zone_mark(arrival)} (session {session['session']}, aggregator {session['aggregator']})."
        )
        yield (
            f"It asked for {session['requested_kwh']:.2f} kWh at up to {session['max_kw']:g} kW, "
            f"by {self._clock(stated, arrival)}.{wish.get(session['preference'], '')}"
        )
        if session.get("trip_unmet_kwh", 0) >= 0.005:
            yield f"Its battery ran out on the trip before, by {session['trip_unmet_kwh']:.2f} kWh, so it came empty."
        if session.get("carried_kwh", 0) >= 0.005:
            yield f"Of that request, {session['carried_kwh']:.2f} kWh was missing from its last stay."
        plugged_us = next((entry.time_us for entry in own if entry.kind == "plug_in"), None)
        yield from self._queue(session, own, plugged_us)
        if plugged_us is None and session.get("site"):
            return
        met = (e.time_us for e in own if e.kind == "charged" and e.detail.get("at", "request") == "request")
        # A car that can discharge stays available, so its story goes on after its request is met.
        full_us = None if any("discharge_kw" in entry.detail for entry in own) else next(met, None)
        left_us = min(departure, self.log.end_us)
        spells: list[Spell] = []
        if any(entry.kind == "ignoring" for entry in own):
            but = ", as far as its site's limit allowed" * any(entry.kind == "limited" for entry in own)
            yield f"It ignored its set-points, and charged at full power from the start{but}."
        else:
            stretches = rows(self._charging, "session", [session["session"]])
            spells = list(as_metered(spells_of(obeyed(own), left_us if full_us is None else full_us), stretches))
            yield from (self._sentence(stretch, session) for stretch in stretches_of(spells))
        if lost := sum(entry.kind == "lost" for entry in own):
            yield f"{_count(lost, 'message')} between it and its aggregator did not arrive."
        if full_us is not None:
            yield f"Its request was met at {self._clock(full_us, arrival)}."
        if session["status"] == "plugged_in":
            yield "It was still plugged in when the run ended."
        else:
            early = f", {_length(stated - departure)} before it said it would" if stated > departure else ""
            yield f"It left at {self._clock(departure, arrival)}{early}."
        if session["short"]:
            yield f"It was {session['unmet_kwh']:.2f} kWh short. {self._unavoidable(session, spells, left_us)}"
        yield (
            f"It got {session['delivered_kwh']:.2f} kWh, waited {_length(round(session['wait_h'] * HOUR_US))} in all, "
            f"and paid {self._money(session['cost'])}. {self._at_once(session, left_us)}"
        )
        if session.get("discharged_kwh"):
            yield (
                f"That is net of {session['discharged_kwh']:.2f} kWh that it gave back, which wore its battery "
                f"by {self._money(session['wear_cost'])}. Its owner is due {self._money(session['payment_due'])}."
            )
        if missed := session.get("waypoints_missed"):
            yield f"It missed {_count(missed, 'way-point')}, by {session['waypoint_unmet_kwh']:.2f} kWh in all."

    def _queue(self, session: _Row, own: Sequence[Entry], plugged_us: int | None) -> Iterator[str]:
        queued = next((entry for entry in own if entry.kind == "queue"), None)
        left = next((entry for entry in own if entry.kind == "turned_away"), None)
        if queued:
            ahead, length = queued.detail["ahead"], _length(round(session["queue_h"] * HOUR_US))
            place = f"behind {_count(ahead, 'car')}" if ahead else "first in line"
            yield f"Every plug was taken, so it queued for {length}, {place}."
        if left and not queued:
            yield "Every plug was taken, and its driver would not wait, so it left with nothing."
        elif left:
            why = "driver's patience" if left.detail["why"] == "patience" else "stay"
            yield f"It left with nothing at {self._clock(left.time_us, session['arrival'])}, when its {why} ended."
        elif queued and plugged_us is None:
            yield "It was still in the queue when the run ended."
        elif queued and plugged_us is not None:
            yield f"It plugged in at {self._clock(plugged_us, session['arrival'])}."

    def aggregator(self, name: str, sessions: Sequence[_Row]) -> Iterator[str]:
        entries = list(self.log.entries([name]))
        counts, buses = Counter(entry.kind for entry in entries), list(dict.fromkeys(row["bus"] for row in sessions))
        scheduler = self._policy["schedulers"].get(name, self._policy["scheduler"])
        where = f"bus {buses[0]}" if len(buses) == 1 else f"{len(buses)} buses"
        yield f"{name} served {_count(len(sessions), 'session')} at {where}, with the scheduler {scheduler}."
        yield (
            f"It delivered {sum(row['delivered_kwh'] for row in sessions):,.2f} of the "
            f"{sum(row['requested_kwh'] for row in sessions):,.2f} kWh asked, for "
            f"{self._money(sum(row['cost'] for row in sessions))}. "
            f"The mean wait was {sum(row['wait_h'] for row in sessions) / len(sessions):.2f} h."
        )
        if away := sum(row["status"] == "turned_away" for row in sessions):
            yield f"Of those sessions, {away:,} never got a plug."
        short = [row["session"] for row in sessions if row["short"]]
        yield (
            f"Left short: {', '.join(short[:10])}{', ...' * (len(short) > 10)}." if short else "Nobody was left short."
        )
        yield (
            f"It sent {_count(counts['request'], 'request')}, got {_count(counts['allocation'], 'allocation')} "
            f"and sent {_count(counts['setpoint'], 'set-point')}."
        )
        setpoints = defaultdict(list)
        for entry in obeyed([*entries, *self.log.entries([row["ev"] for row in sessions], ["applied"])]):
            setpoints[entry.detail["session"]].append(entry)
        held: Counter[str] = Counter()
        for row in sessions:
            for spell in spells_of(setpoints[row["session"]], row["finish"]):
                if spell.detail["reason"] != "full":
                    held[because(spell.detail)] += spell.end_us - spell.start_us
        if held:
            yield "Its cars were below full power:"
            yield from (f"  {us / HOUR_US:,.2f} car-hours {why}" for why, us in held.most_common())
        if misstated := sum("misstated" in entry.detail for entry in entries if entry.kind == "request"):
            yield f"Its scheduler misstated {_count(misstated, 'request')}."
        if counts["fallback"]:
            yield f"It had no answer from the DNO {_count(counts['fallback'], 'time')}, fell back, and asked again."
        yield from self._interventions(entries, name, "It was curtailed")

    def site(self, name: str) -> Iterator[str]:
        own, step_h = self._run.summary["sites"][name], self.log.step_us / HOUR_US
        yield (
            f"The site {name} had {_count(own['sessions'], 'session')}: {own['queued']:,} queued, "
            f"{own['turned_away']:,} got no plug, and {own['sessions_short']:,} were left short."
        )
        yield (
            f"It bought {own['import_kwh']:,.1f} kWh for {self._money(own['bought'])}, sold "
            f"{own['export_kwh']:,.1f} kWh for {self._money(own['sold'])}, and paid "
            f"{self._money(own['demand_charge'])} in demand charges, with a "
            f"peak of {own['peak_kw']:,.1f} kW. Its bill was {self._money(own['bill'])}."
        )
        flows = rows(self._run.files.table("sites"), "site", [name])
        for way, own_steps in groupby(flows, lambda row: (row["battery_kw"] > 0.005) - (row["battery_kw"] < -0.005)):
            if way and (steps := list(own_steps)):
                start_us, end_us = steps[0]["time"], steps[-1]["time"] + self.log.step_us
                kwh, prices = step_h * abs(sum(row["battery_kw"] for row in steps)), [row["price"] for row in steps]
                yield (
                    f"  From {self.log.time(start_us):%Y-%m-%d %H:%M} to {self._clock(end_us, start_us)} its battery "
                    f"{'took' if way > 0 else 'gave'} {kwh:,.2f} kWh, at a mean price of {fmean(prices):.4g}."
                )

    def dno(self) -> Iterator[str]:
        entries = list(self.log.entries(["dno"], [*_DNO_KINDS, *self.log.policy_kinds]))
        counts, summary = Counter(entry.kind for entry in entries), self._run.summary
        askers = {entry.sender for entry in entries if entry.kind == "request"}
        yield (
            f"The DNO, with the allocator {self._policy['allocator']}, took {_count(counts['request'], 'request')} "
            f"from {_count(len(askers), 'aggregator')} and sent {_count(counts['allocation'], 'allocation')}."
        )
        bound = defaultdict(list)
        for entry in entries:
            if entry.kind == "allocation" and (limit := limit_of(entry.detail)):
                bound[limit].append(entry.time_us)
        yield "These limits held allocations below the request:" if bound else "No limit held an allocation back."
        for limit, times_us in sorted(bound.items(), key=lambda item: -len(item[1])):
            span = " and ".join(f"{self.log.time(at):%Y-%m-%d %H:%M}" for at in (times_us[0], times_us[-1]))
            yield f"  {limit}: {_count(len(times_us), 'time')}, between {span}"
        yield from self._interventions(entries, "dno", "It curtailed")
        yield from self._controls([entry for entry in entries if entry.kind == "control"])
        yield f"The cars broke or worsened a limit {_count(summary['violations'], 'time')}, by time step and place."

    def _controls(self, controls: Sequence[Entry]) -> Iterator[str]:
        actions = switchings(entry.detail for entry in controls)
        done = [(entry.time_us, action) for entry, action in zip(controls, actions, strict=True) if action]
        if done:
            yield f"It switched its equipment {_count(len(done), 'time')}:"
        for at, action in done[:_MOST_SWITCHINGS]:
            yield f"  {self.log.time(at):%Y-%m-%d %H:%M:%S}{self.log.zone_mark(at)} {action}"
        if len(done) > _MOST_SWITCHINGS:
            yield "  `evcoord log RUN --kind control` has the rest."
        if most_kw := max((sum(entry.detail.get("generator_kw", ())) for entry in controls), default=0):
            yield f"It ran the generators at up to {most_kw:,g} kW in all."

    def _interventions(self, entries: Sequence[Entry], name: str, curtailed: str) -> Iterator[str]:
        cuts = Counter(limit_of(e.detail) or "a power flow with no solution" for e in entries if e.kind == "curtail")
        yield from (f"{curtailed} {_count(count, 'time')} for {limit}." for limit, count in cuts.most_common())
        if lost := [entry for entry in entries if entry.kind == "lost"]:
            out = sum(entry.detail["why"] == "outage" for entry in lost)
            why = f", {out:,} because the receiver was out" if out else ""
            yield f"{_count(len(lost), 'message')} to or from it did not arrive{why}."
        own = [entry for entry in entries if entry.sender == name]
        if said := Counter(entry.kind for entry in own if entry.kind not in KINDS and entry.receiver != name):
            yield f"Its policy sent {', '.join(f'{count:,} of kind {kind}' for kind, count in said.most_common())}."
        if clipped := sum(entry.kind == "clipped" for entry in own):
            yield f"Its policy asked for more than was possible {_count(clipped, 'time')}, and was clipped."
        if searches := [entry.detail for entry in own if entry.kind == "search"]:
            better = sum(search["final_objective"] < search["first_objective"] - 1e-9 for search in searches)
            methods = ", ".join(dict.fromkeys(search["method"] for search in searches))
            iterations, seconds = (sum(search.get(key, 0) for search in searches) for key in ("iterations", "seconds"))
            yield (
                f"It searched {_count(len(searches), 'time')} ({methods}), for {_count(iterations, 'iteration')} "
                f"in {seconds:.2f} s; {better:,} improved on the start."
            )

    def _sentence(self, spells: Sequence[Spell], session: _Row) -> str:
        start_us, end_us, detail = spells[0].start_us, spells[-1].end_us, spells[0].detail
        detail = next((spell.detail for spell in spells if spell.detail["reason"] == "queue"), detail)
        low, high = (f"{max(round(pick(abs(spell.kw) for spell in spells), 2), 0.01):g}" for pick in (min, max))
        doing = "discharged" if spells[0].kw < 0 else "charged" if all(spell.kw for spell in spells) else "waited"
        rate = "" if doing == "waited" else f" at {low} kW" if low == high else f" at {low} to {high} kW"
        if doing == "waited" and any(spell.kw for spell in spells):
            kwh = sum(spell.kw * (spell.end_us - spell.start_us) for spell in spells) / HOUR_US
            rate = f", or charged at up to {high} kW ({kwh:.2f} kWh in all),"
        why = "" if spells[0].is_full else f" {because(detail)}"
        if doing == "discharged" and detail["reason"] in ("price", "policy", "deferred") and not detail.get("words"):
            why = ", as its scheduler planned"
        elif spells[0].is_full and min(spell.kw for spell in spells) < session["max_kw"] - 1e-3:
            why = ", all that its battery would take"
        if (detail["reason"] == "price" or doing == "discharged") and not session.get("site"):
            prices = self._prices[self._step(start_us) : self._step(end_us - 1) + 1]
            low, high = (f"{pick(prices):.4g}" for pick in (min, max))
            why += f" (the price was {low if low == high else f'{low} to {high}'} {self._currency}/kWh)"
        span = " to ".join(self._clock(at, session["arrival"]) for at in (start_us, end_us))
        return f"  From {span} ({_length(end_us - start_us)}) it {doing}{rate}{why}."

    def _unavoidable(self, session: _Row, spells: Sequence[Spell], left_us: int) -> str:
        most_kwh = session["max_kw"] * ((left_us - session["arrival"]) / HOUR_US - session.get("queue_h", 0.0))
        if most_kwh < session["requested_kwh"]:
            return f"Its charger could give at most {most_kwh:.2f} kWh in that time, so that was unavoidable."
        late_us = too_late_us(spells, session["max_kw"], session["unmet_kwh"])
        if late_us is None and session.get("site") and not spells:
            return "Its site's limit, or its battery, did not let it take more."
        if late_us is None:
            return "Its battery would not take that much in the time, so that was unavoidable."
        # A taper and the losses of discharge make the energy forgone a little uncertain.
        rough = any(spell.kw < 0 or (spell.is_full and spell.kw < session["max_kw"] - 1e-3) for spell in spells)
        when = f"{'about ' * rough}{self._clock(round(late_us, -6), session['arrival'])}"
        return f"A shortfall became unavoidable at {when}: from then on, even full power would not have been enough."

    def _at_once(self, session: _Row, left_us: int) -> str:
        """What the same car pays at full power from its arrival."""
        time_us, cost, kw = session["arrival"], 0.0, session["max_kw"]
        end_us = min(left_us, time_us + round(session["requested_kwh"] / kw * HOUR_US))
        kwh = kw * (end_us - time_us) / HOUR_US
        while time_us < end_us:
            step = self._step(time_us)
            next_us = min(self.log.start_us + (step + 1) * self.log.step_us, end_us)
            cost, time_us = cost + self._prices[step] * kw * (next_us - time_us) / HOUR_US, next_us
        if session.get("site"):
            return "That is its share, by kWh, of what charging added to the energy on its site's bill."
        cost, kwh = session.get("baseline_cost", cost), session.get("baseline_kwh", kwh)
        saved = cost - session["cost"]
        # A full battery may have taken less at the meter, where a lower rate is more efficient.
        if session["short"] and kwh > session["delivered_kwh"] + 0.01:
            return f"Charging at once would have cost {self._money(cost)}, for {kwh:.2f} kWh."
        outcome = (
            "the same" if abs(saved) < 0.005 else f"so it {'saved' if saved > 0 else 'lost'} {self._money(abs(saved))}"
        )
        return f"Charging at once would have cost {self._money(cost)}, {outcome}."

    def _step(self, time_us: int) -> int:
        return (time_us - self.log.start_us) // self.log.step_us

    def _money(self, amount: float) -> str:
        return f"{amount:,.2f} {self._currency}"

    def _clock(self, time_us: int, arrival_us: int) -> str:
        when = self.log.time(time_us)
        day = "" if when.date() == self.log.time(arrival_us).date() else f" on {when:%m-%d}"
        return f"{when:%H:%M:%S}".removesuffix(":00") + self.log.zone_mark(time_us) + day


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _length(microseconds: int) -> str:
    seconds = round(microseconds / 1e6)
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 60:
        return f"{seconds} s"
    return " ".join(f"{count} {unit}" for count, unit in ((hours, "h"), (minutes, "min")) if count)
