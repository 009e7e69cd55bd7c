"""Policies' own messages, reasons, figures and requests, and the DNO's cuts. Expected values are worked by hand."""

import json
from dataclasses import replace

import numpy as np
import pytest
from conftest import small_scenario
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from evcoord.agents import PolicyError
from evcoord.agents.policies import Behaviour, Memory, built_in, scheduler_view
from evcoord.experiments import compare, run
from evcoord.experiments.results import headline

CARS = [("a", 2, "00:00", "04:00", 7, 7), ("b", 3, "00:00", "04:00", 7, 7)]
Proportional, Llf, Ga = map(built_in, ("proportional", "llf", "ga"))


def entries(result, kind):
    found = result.events[result.events.kind == kind]
    return found.assign(detail=found.detail.map(json.loads), s=(found.time - result.grid.time[0]).dt.total_seconds())


class Asking(Proportional):
    """Asks once, as the run begins."""

    def __init__(self):
        self.asked, self.answers = False, []

    def allocate(self, view):
        if not self.asked:
            self.asked = True
            view.send("aggregators", "question", about=["need"])
        return super().allocate(view)

    def on_message(self, view, message):
        self.answers.append((message.sender, message.kind, message.payload, view.time.second))


class Answering(Llf):
    def on_message(self, view, message):
        view.send(message.sender, "answer", kwh=view.need_kwh.sum(), about=message.payload["about"])
        message.payload["about"].append("changed")


def test_a_question_is_answered_in_the_same_instant_and_logged_with_its_causes(small):
    dno = Asking()
    result = run(small(CARS), allocator=dno, scheduler=Answering)
    assert dno.answers == [(name, "answer", {"kwh": 7.0, "about": ["need"]}, 0) for name in ("agg-2", "agg-3")]
    questions, answers = entries(result, "question"), entries(result, "answer")
    assert list(answers.cause) == list(questions.seq)
    assert set(result.events.kind[questions.cause]) == {"request"}
    assert answers.seq.max() < entries(result, "setpoint").seq.min()


def test_messages_are_delayed_lost_and_repeated_as_the_links_say(small):
    dno = Asking()
    run(small(CARS, links__delay_s=4), allocator=dno, scheduler=Answering)
    assert [second for *_, second in dno.answers] == [16, 16]  # plug_in, request, question, answer

    dno = Asking()
    run(small(CARS, links__duplicate_share=1), allocator=dno, scheduler=Answering)
    assert len(dno.answers) == 8

    class Shouting(Llf):
        def schedule(self, view):
            for _ in range(20):
                view.send("dno", "shout")
            return super().schedule(view)

    dno = Asking()
    result = run(small(CARS, links__loss_share=0.3), allocator=dno, scheduler=Shouting)
    sent, lost = entries(result, "shout"), entries(result, "lost")
    lost = lost[lost.cause.isin(sent.seq)]
    assert len(dno.answers) == len(sent) - len(lost)
    assert len(lost) / len(sent) == approx(0.3, abs=3 * (0.21 / len(sent)) ** 0.5)


def test_a_message_that_arrives_as_a_step_begins_is_heard_in_that_step(small):
    seen = []

    class Early(Llf):
        def schedule(self, view):
            if view.new_step and view.time.minute == view.time.hour == 0:
                view.remind(1800, "later")
            return super().schedule(view)

        def on_message(self, view, message):
            seen.append((view.time.minute, view.step_h[0], view.price[0], message.sender == view.agent))

    run(small(CARS[:1], {"00:00": 0.3, "00:30": 0.1}), scheduler=Early)
    assert seen == [(30, 0.5, 0.1, True)]


@pytest.mark.parametrize("links", [{}, {"delay_s": 1}])
def test_true_has_the_dno_allocate_again(small, links):
    class Gate:
        is_open = False

        def allocate(self, view):
            return view.ceiling_kw * self.is_open

        def on_message(self, view, message):
            self.is_open = True
            return True

    class Knocking(Llf):
        def schedule(self, view):
            if view.time.minute == view.time.hour == 0:
                view.remind(600, "time")
            return super().schedule(view)

        def on_message(self, view, message):
            view.send("dno", "knock")

    result = run(small(CARS[:1], links=links), allocator=Gate, scheduler=Knocking)
    assert result.sessions.delay_h[0] == approx(1 / 6, abs=10 / 3600 * bool(links))
    assert result.summary["sessions_short"] == 0


def test_true_has_an_aggregator_schedule_again(small):
    class Sleeper(Llf):
        awake = False

        def schedule(self, view):
            if not self.awake:
                view.remind(600, "alarm")
            return super().schedule(view) * self.awake

        def on_message(self, view, message):
            self.awake = True
            return True

    assert run(small(CARS[:1]), allocator="proportional", scheduler=Sleeper).sessions.delay_h[0] == approx(1 / 6)


def test_a_price_with_every_allocation_and_a_new_plan_with_every_price_falls_silent(small):
    class Announcing(Proportional):
        def allocate(self, view):
            view.send("aggregators", "news")
            return super().allocate(view)

    class Keen(Llf):
        def on_message(self, view, message):
            return True

    assert run(small(CARS, room_kw=8), allocator=Announcing, scheduler=Keen).summary["sessions_short"] == 0


@pytest.mark.parametrize("links", [{}, {"delay_s": 0.001}])
def test_an_exchange_that_never_ends_stops_the_run(small, links):
    class Echo(Asking):
        def on_message(self, view, message):
            view.send(message.sender, "question", about=[])

    scenario = small(CARS, links=links, policy__messages_per_minute=50)
    with pytest.raises(
        PolicyError, match=r"Echo of dno .* agg-2 more than 50 .* policy.messages_per_minute"
    ) as failure:
        run(scenario, allocator=Echo, scheduler=Answering)
    assert len(entries_of(failure.value.run, "question")) == 100


def entries_of(failed, kind):
    return failed.events[failed.events.kind == kind]


def test_drivers_and_aggregators_talk(small):
    heard = []

    class Driver:
        def decide(self, view):
            view.send(view.aggregators[0], "wish", colour="green")
            return Behaviour()

        def on_message(self, view, message):
            heard.append((view.agent, message.payload, view.need_kwh.tolist()))

    class Host(Llf):
        def on_message(self, view, message):
            view.send(view.evs[0], "granted", **message.payload)

    run(small(CARS), scheduler=Host, driver=Driver)
    assert heard == [(name, {"colour": "green"}, [7.0]) for name in "ab"]
    Driver.on_message = lambda self, view, message: True
    with pytest.raises(PolicyError, match="a driver decides only on arrival"):
        run(small(CARS), scheduler=Host, driver=Driver)


def test_a_message_that_nobody_reads_is_counted(small):
    summary = run(small(CARS), allocator=Asking, scheduler="llf").summary
    assert summary["messages_unread"] == 2
    assert any("2 messages" in text and "on_message" in text for text in headline.remarks(summary))


@pytest.mark.parametrize(
    ("say", "complaint"),
    [
        (lambda view: view.send("agg-99", "hello"), "'agg-99', which is no agent"),
        (lambda view: view.send("network", "hello"), "which is no agent"),
        (lambda view: view.send("dno", "curtail"), "which the agents use themselves"),
        (lambda view: view.send("dno", "a,b"), "letters, digits"),
        (lambda view: view.send("dno", "hello", view=view), "sent a SchedulerView"),
        (lambda view: view.remind(-1, "hello"), "not a number from 0 up"),
        (lambda view: view.note_figure("x", np.nan), "not a finite number"),
        (lambda view: view.note_figure("x", 1, over="median"), "not one of sum"),
        (lambda view: (view.note_figure("x", 1), view.note_figure("x", 1, "max")), "was 'sum' before"),
        (lambda view: view.give_reason("why", [True, False]), "mark its 1 rows"),
        (lambda view: view.give_reason("why", [0]), "true or false"),
    ],
)
def test_what_cannot_be_said_is_a_clear_error(small, say, complaint):
    class Garbled(Llf):
        def schedule(self, view):
            say(view)
            return super().schedule(view)

    with pytest.raises(PolicyError, match=f"policy Garbled of agg-2 failed at .*{complaint}"):
        run(small(CARS), scheduler=Garbled)


def test_a_policy_may_still_use_the_names_of_the_hooks_for_its_own_ends(small):
    class Older(Llf):
        on_message = "loud"

        def request(self):
            raise AssertionError

    assert run(small(CARS), scheduler=Older).summary["sessions_short"] == 0


def test_a_payload_is_as_it_was_when_sent():
    view, kw = scheduler_view([7], [2]), np.ones(2)
    view.send("dno", "total", kw=kw)
    kw[0] = 9
    assert view.said[0].payload["kw"].tolist() == [1, 1]


def test_figures_of_all_agents_reach_the_summary_and_a_comparison(small):
    class Counting(Llf):
        def __init__(self):
            self.seen = Memory(set)

        def schedule(self, view):
            if not self.seen.of(view):
                self.seen.of(view).update(view.sessions)
                for over in ("sum", "mean", "min", "max", "last"):
                    view.note_figure(over, int(view.buses[0]), over)
            return super().schedule(view)

    compared = compare(small(CARS, policy__allocator="proportional"), [Counting, "llf"])
    assert compared.runs["Counting"].summary["policy_figures"] == {"sum": 5, "mean": 2.5, "min": 2, "max": 3, "last": 3}
    assert compared.table["policy_figures.sum"].fillna(-1).tolist() == [5, -1]


@pytest.mark.parametrize("links", [{}, {"delay_s": 1}])
def test_explain_quotes_a_schedulers_reason_and_an_allocators(small, links):
    class Late(Llf):
        def schedule(self, view):
            if view.time.hour < 2:
                view.give_reason(f"it is only {view.time.hour} o'clock")
            return super().schedule(view) * (view.time.hour >= 2)

    class Mean(Proportional):
        def allocate(self, view):
            closed = (np.array(view.buses) == "3") & (view.time.hour < 1)
            view.give_reason("bus 3 is closed", closed)
            return super().allocate(view) * ~closed[:, None]

    story = run(small(CARS, links=links), allocator="proportional", scheduler=Late).explain("a")
    assert story.index('"it is only 0 o\'clock"') < story.index('"it is only 1 o\'clock"')
    result = run(small(CARS, links=links), allocator=Mean, scheduler="llf")
    assert 'gave the reason "bus 3 is closed"' in result.explain("b")
    assert "closed" not in result.explain("a")


# Requests


def stating(base, **change):
    class Liar(base):
        def request(self, view, truthful):
            if view.aggregator != "agg-3":
                return truthful
            return replace(truthful, **{name: how(getattr(truthful, name)) for name, how in change.items()})

    return Liar


@pytest.mark.parametrize("change", [{"want_kw": lambda kw: 3 * kw}, {"max_kw": lambda kw: 3 * kw}])
def test_asking_three_times_as_much_gets_three_times_the_share(small, change):
    result = run(small(CARS, room_kw=8), allocator="proportional", scheduler=stating(Llf, **change))
    first = result.charging[result.charging.start == result.grid.time[0]]
    assert first.kw.tolist() == approx([2, 6], abs=0.01)
    requests = entries(result, "request")
    assert {name for name, own in zip(requests.sender, requests.detail, strict=True) if "misstated" in own} == {"agg-3"}
    assert result.sessions.delivered_kwh.tolist() == [7, 7]


def test_a_lower_ceiling_is_all_that_is_granted(small):
    result = run(small(CARS), allocator="proportional", scheduler=stating(Llf, ceiling_kw=lambda kw: kw / 2))
    assert entries(result, "allocation").query("receiver == 'agg-3'").detail.iloc[0]["kw"][0] == 3.5


def test_a_car_stated_to_mind_waiting_more_goes_first_where_the_dno_plans(small):
    scenario = small([CARS[0], ("b", 3, "00:00", "06:00", 14, 7)], room_kw=7.05, policy__objective="wait")
    honest, lied = run(scenario), run(scenario, scheduler=stating(Ga, wait_weight=lambda weight: 10 * weight))
    assert honest.sessions.wait_h.tolist() == approx([0, 1], abs=0.02)
    assert lied.sessions.wait_h.tolist() == approx([2, 0], abs=0.05)


@pytest.mark.parametrize(
    ("base", "change", "complaint"),
    [
        (Ga, {"need_kw": lambda kw: kw + 1}, "changed only need_kw of a request with bids"),
        (Llf, {"need_kwh": lambda kwh: -kwh}, "need_kwh = -7; it must be 0 or more"),
        (Llf, {"max_kw": lambda kw: 0 * kw}, "above 0"),
        (Llf, {"want_kw": lambda kw: kw.ravel()}, "shape .* want_kw"),
    ],
)
def test_a_request_that_cannot_count_is_a_clear_error(small, base, change, complaint):
    with pytest.raises(PolicyError, match=complaint):
        run(small(CARS), scheduler=stating(base, **change))


@pytest.mark.parametrize("base", [Llf, Ga])
def test_a_truthful_request_changes_nothing(small, base):
    scenario = small(CARS, room_kw=8)
    assert run(scenario, scheduler=stating(base)).events.equals(run(scenario, scheduler=base).events)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from([(Ga, "pso"), (Ga, "prices"), (Llf, "proportional")]),
    st.sampled_from(["need_kwh", "max_kw", "departure_h", "wait_weight"]),
    st.floats(0.1, 10),
    st.sampled_from([{}, {"loss_share": 0.2, "delay_s": 2}]),
)
def test_no_lie_breaks_a_limit_or_overfills_a_car(tmp_path_factory, pair, name, times, links):
    scenario = small_scenario(tmp_path_factory.mktemp("lie"), CARS, room_kw=8, links=links, time__hours=4)
    result = run(scenario, allocator=pair[1], scheduler=stating(pair[0], **{name: lambda own: times * own}))
    assert result.summary["violations"] == 0
    assert result.sessions.delivered_kwh.max() <= 7 + 1e-6
    assert result.charging.kw.max() <= 7 + 1e-9


# The safety net


@pytest.mark.parametrize("links", [{}, {"delay_s": 0.01}])
def test_what_the_dno_cuts_is_counted_and_can_be_turned_off(small, links):
    """Both want 7 kW and get 5. They are cut as each of three steps begins, by 2 kW each, until 2 kWh is left."""
    cars = [(name, 2, "00:00", "04:00", 7, 7) for name in "ab"]
    keys = {"room_kw": 10, "policy__allocator": "delegated", "policy__scheduler": "immediate", "links": links}
    result = run(small(cars, **keys))
    summary = result.summary
    assert (summary["violations"], summary["curtailments"]) == (0, 3)
    # The plan would have moved 3.5, 3.5 and 2 kWh in those steps, and each car moved 2.5, 2.5 and 2.
    assert summary["curtailed_kwh"] == approx(2 * (1 + 1 + 0), abs=0.02)
    assert any("curtail 3 times" in text for text in headline.remarks(summary))

    summary = run(small(cars, **keys, policy__curtailment=False)).summary
    assert (summary["curtailments"], summary["curtailed_kwh"]) == (0, 0)
    assert summary["violations"] >= 2


def test_a_policy_file_is_imported_once_in_a_run(small, tmp_path):
    counting = f"with open({str(tmp_path / 'imports')!r}, 'a') as file:\n    file.write('NAME ')\n"
    (tmp_path / "shared.py").write_text(counting.replace("NAME", "shared"))
    (tmp_path / "both.py").write_text(
        counting.replace("NAME", "both")
        + "import shared\n"
        + "class A:\n    def allocate(self, view): return view.ceiling_kw\n"
        + "class S:\n    def schedule(self, view): return view.fill(view.laxity_h)\n"
    )
    (tmp_path / "other.py").write_text("import shared\nfrom both import S\n")
    keys = {"policy__allocator": f"{tmp_path}/both.py:A", "policy__scheduler": f"{tmp_path}/both.py:S"}
    keys |= {"policy__schedulers": {"agg-3": f"{tmp_path}/other.py:S"}, "output__baseline": True}
    run(small(CARS, **keys, output__beside={"Other": {"policy.allocator": "proportional"}}))
    assert (tmp_path / "imports").read_text().split() == ["both", "shared"]


def test_the_page_draws_the_searches_and_the_prices(small, tmp_path):
    cars = [(f"ev{n}", 2 + n % 2, "00:00", "08:00", 10 + n, 7) for n in range(6)]
    prices = {f"0{hour}:00": 0.1 + hour / 50 for hour in range(8)}
    keys = {"policy__allocator": "prices", "policy__objective": "cost", "output__report": True}
    run(small(cars, prices, room_kw=15, **keys), out=tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert ('id="network-prices"' in page, "The exchange of prices: " in page) == (True, True)
