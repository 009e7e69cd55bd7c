"""The sections that come from the log: the aggregators' bargaining, and the inspector."""

from typing import Any

import numpy as np
import orjson
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..document import note, packed, widget
from ..facts import Facts
from ..sentences import sentence

MAX_AGGREGATOR_STEPS = 500_000
MAX_MESSAGES = 500_000
MAX_DETAIL_BYTES = 150_000_000
_BLOCK = 1000
"""Details are compressed this many at a time, so that the browser unpacks only those near what it shows."""
_KINDS = ("request", "allocation", "load_report")


def aggregators(facts: Facts) -> str:
    if facts.run.sessions.empty:
        return ""
    names, used_kw = list(facts.network["aggregators"]), mean_kw(facts)
    kw = np.concatenate([opening_kw(facts, names), used_kw[None]])
    active = np.flatnonzero(kw.any(axis=(0, 2)))
    shown = np.sort(active[np.argsort(-used_kw[active].sum(axis=1))][: MAX_AGGREGATOR_STEPS // facts.clock.steps])
    text = (
        "The lines are the exchange with the DNO at the start of each step: the most that the aggregator asked for, the"
        " last allocation that it got, and what it then drew. The area is its mean use over the step, which can lie"
        " above them, since a car that arrives within a step starts another exchange. Power that one aggregator hands"
        " back can go to another, so summed allocations can count it twice."
    )
    if facts.summary.get("messages_lost"):
        text += (
            " Where an exchange did not take place, as while the DNO is out, a line is at zero though cars may charge."
        )
    if len(shown) < len(active):
        text += f" The list has the {len(shown):,} largest of {len(active):,}; the sum has all."
    data = {
        "clock": facts.clock.data(),
        "names": [names[n] for n in shown],
        "kw": [kw.sum(axis=1).round(2), *(kw[:, n].round(2) for n in shown)],
    }
    return note(text) + widget("aggregators", data)


def mean_kw(facts: Facts) -> Any:
    """(aggregators, steps). An aggregator lists a bus once for each of its phases."""
    ev_kw, index = facts.by_bus("ev_kw"), {bus: n for n, bus in enumerate(facts.buses)}
    served = facts.network["aggregators"].values()
    return np.array([ev_kw[:, sorted({index[bus] for bus in buses})].sum(axis=1) for buses in served])


def opening_kw(facts: Facts, names: list[str]) -> Any:
    """(request, allocation and use; aggregators; steps) at the first instant of each step, or on slow links its first
    exchange."""
    kw, rows = np.zeros((len(_KINDS), len(names), facts.clock.steps)), {name: n for n, name in enumerate(names)}
    start_us, step_us = round(facts.clock.start.timestamp() * 1e6), round(facts.clock.step_h * 3.6e9)
    links = facts.settings.get("links", {})
    round_us = 4e6 * (links.get("delay_s", 0) + links.get("jitter_s", 0))
    for batch in facts.log():
        step, late_us = np.divmod(batch["time"].cast(pa.int64()).to_numpy() - start_us, step_us)
        wanted = pc.is_in(batch["kind"], pa.array(_KINDS)).to_numpy(zero_copy_only=False)
        wanted = wanted & (late_us <= round_us) & (step < facts.clock.steps)
        columns = (batch[name].filter(wanted).to_pylist() for name in ("kind", "sender", "receiver", "detail"))
        for at, kind, sender, receiver, text in zip(step[wanted].tolist(), *columns, strict=True):
            detail = orjson.loads(text)
            if kind == "request":
                kw[0, rows[sender], at] = max(kw[0, rows[sender], at], detail["ceiling_kw"][0])
            elif kind == "allocation":
                kw[1, rows[receiver], at] = detail["kw"][0]
            else:
                kw[2, rows[sender], at] = detail["kw"]
    return kw


def inspector(facts: Facts) -> str:
    heads, blocks, total, held, size = [], [], 0, 0, 0
    waiting: list[tuple[str, str]] = []
    for batch in facts.log():
        total += len(batch)
        if held >= MAX_MESSAGES or size > MAX_DETAIL_BYTES:
            continue
        batch = batch.slice(0, MAX_MESSAGES - held)
        held, size = held + len(batch), size + batch["detail"].nbytes
        heads.append(batch.drop_columns(["detail"]))
        details = batch["detail"].to_pylist()
        waiting += zip(map(sentence, batch["kind"].to_pylist(), map(orjson.loads, details)), details, strict=True)
        while len(waiting) >= _BLOCK:
            blocks.append(packed(waiting[:_BLOCK]))
            del waiting[:_BLOCK]
    if not heads:
        return note("The agents sent no messages.")
    log = pa.Table.from_batches(heads).to_pandas()
    agent, agents = pd.factorize(pd.concat([log.sender, log.receiver]), sort=True)
    kind, kinds = pd.factorize(log.kind, sort=True)
    seq = log.seq.to_numpy()
    since_ms = ((log.time - facts.clock.start) // pd.Timedelta(milliseconds=1)).to_numpy()
    cause = pd.Index(seq).get_indexer(log.cause.fillna(-1).astype("int64"))
    # Differences are small numbers that repeat, and so compress well.
    data = {
        "clock": facts.clock.data(),
        "block": _BLOCK,
        "agents": agents.tolist(),
        "kinds": kinds.tolist(),
        "seqDelta": np.diff(seq, prepend=0),
        "msDelta": np.diff(since_ms, prepend=0),
        "sender": agent[:held],
        "receiver": agent[held:],
        "kind": kind,
        "causeBack": np.where(cause < 0, 0, np.arange(held) - cause),
    }
    text = "Every message to or from an agent. Click a message for its fields, or its cause for what led to it."
    if held < total:
        text += f" This page holds the first {held:,} of {total:,} messages, up to"
        text += f" {log.time.iloc[-1]:%d %b %H:%M %Z}; `evcoord log` reads them all."
    return note(text) + widget("inspector", data, [*blocks, packed(waiting)])
