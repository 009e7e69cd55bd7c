"""Which of several policies is best at what, and which are equal, in sentences."""

from collections.abc import Iterator, Mapping, Sequence

from .figures import Figure, Record, currency_of, known, number, shown
from .records import record

_BROKEN_ANYWAY = "The base load alone breaks a limit, so a policy can only keep from making that worse."


def flawed(run: Record) -> bool:
    """Whether it could be cheap or quick only by breaking a limit or by delivering less."""
    return bool(number(run, "violations") or number(run, "sessions_short") or number(run, "steps_unsolved"))


def findings(summaries: Mapping[str, Record], one_objective: bool) -> list[str]:
    """Of runs of the same drivers, by policy. Uncoordinated charging does not compete unless it is one of them."""
    runs = {name: record(summary) for name, summary in summaries.items()}
    figures = [figure for figure in shown(runs.values()) if one_objective or not figure.aimed]
    baseline = next((own["baseline"] for own in summaries.values() if own.get("baseline")), None)
    twin = {"uncoordinated charging": record(baseline)} if baseline and "uncoordinated" not in runs else {}
    lines = list(_equals(runs | twin))
    sound = {name: run for name, run in runs.items() if not flawed(run)}
    if not sound:
        lines.insert(0, "No policy both keeps the limits and serves every driver, so none is like for like.")
    elif unsound := [name for name in runs if name not in sound]:
        verb = "keeps the limits and serves" if len(sound) == 1 else "keep the limits and serve"
        rank = "so it is best" if len(sound) == 1 else f"so the ranking leaves out {_listed(unsound)}"
        lines.insert(0, f"Only {_listed(list(sound))} {verb} every driver, {rank}.")
    elif len(runs) == 1:
        lines.insert(0, f"{_listed(list(runs))} keeps the limits and serves every driver.")
    anyway = any(number(run, "base_violations") for run in runs.values())
    return [*[_BROKEN_ANYWAY] * anyway, *_winners(sound or runs, figures), *lines]


def _winners(runs: Mapping[str, Record], figures: Sequence[Figure]) -> Iterator[str]:
    won: dict[tuple[str, ...], list[str]] = {}
    currency, billed = currency_of(runs.values()), any(figure.key in ("bill", "site_bills") for figure in figures)
    for figure in figures:
        if not figure.best or (billed and figure.key == "cost"):  # Cheap energy is no win where the bill is high.
            continue
        if not all(known(run.get(figure.key)) for run in runs.values()):
            continue
        best = figure.cell({figure.key: figure.best(run[figure.key] for run in runs.values())})
        winners = tuple(name for name, run in runs.items() if figure.cell(run) == best)
        if len(winners) < len(runs):
            what, _, unit = figure.title(currency).partition(", ")
            won.setdefault(winners, []).append(f"{what[0].lower()}{what[1:]} ({f'{best} {unit}'.strip()})")
    for winners, wins in won.items():
        yield f"{_listed(winners)} {'is' if len(winners) == 1 else 'are'} best on {_listed(wins)}."


def _equals(runs: Mapping[str, Record]) -> Iterator[str]:
    figures = [one for one in shown(runs.values()) if all(known(run.get(one.key)) for run in runs.values())]
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, run in runs.items():
        groups.setdefault(tuple(figure.cell(run) for figure in figures), []).append(name)
    return (f"{_listed(names)} are equal in every figure." for names in groups.values() if len(names) > 1)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
