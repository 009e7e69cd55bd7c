"""What must be read with a run's figures: caveats, which put them in doubt, and notes, which say what was assumed."""

from collections.abc import Callable, Iterable

from .figures import Record, number

Caveat = Callable[[Record], Iterable[str]]
"""From a summary, its sentences. A summary may be an earlier release's, or a yardstick's, and so lack any key."""
_BUBBLES_C = 140
_ADVICE = {
    "fleet.expected": "No earlier day was known, so the cars to come were not foreseen; give a timetable in "
    'fleet.expected, or "fleet" for the run\'s own',
    "policy.arrivals_margin_sd": "Too little room was left for the cars to come; raise policy.arrivals_margin_sd",
    "policy.reserve_share": "No room was left for the cars to come; set policy.reserve_share above 0",
    "policy.early_margin_h": "Most of them left before the time that they stated; raise policy.early_margin_h",
    "policy.scheduler": 'To serve drivers before all else, set policy.scheduler = "llf"',
}


def where(key: str, text: str) -> Caveat:
    """For a summary in which `key` is not zero. The text may name any of its keys in braces."""
    return lambda run: [text.format_map(run)] if run.get(key) else []


def _warnings(run: Record) -> Iterable[str]:
    """A setting with no effect says nothing against the figures, and may count in the run beside this one."""
    return (f"Warning: {text}" for text in run.get("warnings", ()) if text not in run.get("idle_settings", ()))


def _base_load(run: Record) -> Iterable[str]:
    if run.get("base_violations"):
        worst = f": {run['base_worst']}" if run.get("base_worst") else ""
        yield (
            f"The base load alone, with no EV, breaks a limit {run['base_violations']:,} times{worst}. "
            "That is not counted against the EVs, but they may not worsen it, which can leave drivers short."
        )


def _ratings(run: Record) -> Iterable[str]:
    if unrated := run.get("lines_unrated"):
        which = f"{unrated:,} of the lines have no rating" if run["lines_rated"] else "No line has a rating"
        fix = "; limits.current_a sets one rating for all" if run["lines_reported"] else ""
        yield f"{which}, so an overloaded line can go unseen{fix}."


def _heat(run: Record) -> Iterable[str]:
    if number(run, "hot_spot_c") > _BUBBLES_C:
        yield (
            f"Above {_BUBBLES_C} °C a transformer risks gas bubbles and sudden failure. The thermal model does not "
            "hold there and no fuse is modelled, so read such a hot spot and its life lost only as an overload."
        )


def _charging_sooner(run: Record) -> Iterable[str]:
    if sooner := run.get("charging_sooner"):
        yield (
            f"Charging sooner would have served {sooner['sessions_served']:,} of the {run['sessions_short']:,} drivers "
            f"left short: `proportional` with `llf`, which never waits, leaves {sooner['unmet_kwh']:,.1f} kWh "
            f"undelivered. {_ADVICE[sooner['setting']]}."
        )


def _at_the_end(run: Record) -> Iterable[str]:
    plugged_in, cut_off = run.get("sessions_plugged_in"), run.get("sessions_cut_off")
    if not plugged_in:
        return
    text = f"{plugged_in:,} cars are still plugged in at the end"
    if cut_off is None:
        yield f"{text}; any that lack energy count as short."
    elif cut_off:
        yield (
            f"{text}. Of the {run['sessions_short']:,} drivers short, {cut_off:,} were cut off by the end of the run, "
            f"and {run['sessions_short'] - cut_off:,} drove away short."
        )


def _no_gap(run: Record) -> Iterable[str]:
    if why := run.get("objective_gap_note", run.get("gap_note")):
        yield f"The gap to the optimum is {why}."


def about_optimum(run: Record) -> Iterable[str]:
    best = run.get("objective_optimum") or run.get("optimum")
    if not best:
        return []
    means = "means of up to {merged_minutes:g} minutes" if best.get("merged_minutes") else "each time step's mean load"
    said = {
        "The optimum's figures are only bounds, from a schedule that may break a limit: {failure}.": best.get(
            "failure"
        ),
        "The optimum's objective is a lower bound, which no schedule may quite reach, so the true gap may be "
        "smaller.": best.get("bound_only"),
        f"The optimum holds the limits on {means} only, so the true gap may be smaller.": not best["exact"],
        "The optimum's cost and shortfall are lower bounds; a schedule that keeps every limit is within "
        "{tolerance:.1%} of its cost and energy.": best.get("tolerance"),
        "An upper voltage or export limit holds the optimum back, so a safe schedule may cost a little less.": (
            not best.get("strict", True)
        ),
        "A site is at times paid more for a kWh than it pays. The optimum does not plan on that, so it is no bound.": (
            best.get("sells_dearer")
        ),
        "The optimum charges at each car's rated efficiency, so it is approximate for these batteries.": (
            best.get("rated_efficiency")
        ),
        "The optimum holds the feeder's taps where the base load puts them, so it is approximate.": (
            best.get("fixed_taps")
        ),
    }
    return [text.format_map(best) for text, applies in said.items() if applies]


_UNSOLVED = (
    "The power flow has no solution in {steps_unsolved:,} steps: the feeder cannot carry that load, and its voltages "
    "and currents were not checked there."
)
_CURTAILED = (
    "The DNO's check had to curtail {curtailments:,} times, by {curtailed_kwh:,.2f} kWh in all. The figures include "
    "those cuts; policy.curtailment = false shows what the policy alone would break."
)
_NO_PLAN = "The scheduler found no plan {solves_failed:,} times and fell back; see `evcoord log --kind no_plan`."
_UNREAD = "{messages_unread:,} messages went to a policy with no on_message; see `evcoord log --kind unread`."

CAVEATS: list[Caveat] = [
    _warnings,
    where("steps_unsolved", _UNSOLVED),
    where("trips_failed", "A battery ran out on {trips_failed:,} trips; see trip_unmet_kwh in sessions.parquet."),
    _base_load,
    _heat,
    _ratings,
    where("curtailments", _CURTAILED),
    where("clipped", "A policy asked for more than was possible {clipped:,} times, and was clipped; see the log."),
    where("solves_failed", _NO_PLAN),
    where("messages_lost", "{messages_lost:,} messages were lost."),
    where("messages_unread", _UNREAD),
    where("fallbacks", "Aggregators had no answer from the DNO and fell back {fallbacks:,} times."),
    where("waypoints_missed", "Way-points missed: {waypoints_missed:,}, by {waypoint_unmet_kwh:,.2f} kWh in all."),
    _charging_sooner,
    _at_the_end,
    _no_gap,
    about_optimum,
]
"""The gravest first."""


def caveats(run: Record) -> list[str]:
    return [text for caveat in CAVEATS for text in caveat(run)]


def notes(run: Record) -> list[str]:
    """How the inputs were understood, but for what a caveat says already."""
    return [text for text in run.get("notes", ()) if not (run.get("lines_unrated") and "no line has a rating" in text)]
