"""Scenario files, settings, and the errors in them."""

import ntpath
import re
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
from conftest import prepare

from evcoord.agents.policies.catalogue import BUILT_IN, built_in
from evcoord.experiments import InputError, Scenario
from evcoord.experiments.scenario import layers
from evcoord.experiments.scenario.keys import Keys
from evcoord.experiments.scenario.layers import parse_assignments
from evcoord.experiments.scenario.template import template
from evcoord.experiments.scenario.validation import dotted_keys

HEADER = "session,ev,bus,arrival,departure,energy_kwh,max_kw\n"


def problems(settings, source="two-stage"):
    with pytest.raises(InputError) as caught:
        prepare(Scenario(source, settings))
    return caught.value.problems


def test_the_defaults_are_those_of_the_study():
    expected = {
        "time.zone": "UTC",
        "time.hours": 24,
        "time.step_minutes": 30,
        "network.feeder": "ieee33",
        "limits.v_min_pu": 0.9,
        "limits.v_max_pu": 1.1,
        "limits.residential_kw": 1900,
        "limits.commercial_kw": 2650,
        "limits.grid_kw": 4350,
        "fleet.size": 992,
        "tariff.prices": "tou",
        "policy.allocator": "pso",
        "policy.scheduler": "ga",
        "policy.objective": "both",
    }
    assert {key: Scenario()[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("fleet.efficiency", 90, "for 90 % write 0.9"),
        ("fleet.efficiency", 0, "greater than 0"),
        ("fleet.sise", 5, "did you mean fleet.size?"),
        ("size", 5, "did you mean fleet.size?"),
        ("limits.grid", 5, "did you mean limits.grid_kw?"),
        ("policy.schedular", "llf", "did you mean policy.scheduler?"),
        ("policy.scheduler", "cheapst", "did you mean cheapest?"),
        ("policy.ga.populaton", 9, "did you mean policy.ga.population?"),
        ("fleet.size", -1, "fleet.size = -1"),
        ("fleet.size", True, "must be a number"),
        ("fleet.home_buses", [18, 99], "there is no bus 99"),
        ("fleet.home_share", 0.9, "work_share = 0.14 add up to more than 1"),
        ("fleet.home_arrival.mean_h", "evening", "fleet.home_arrival.mean_h = 'evening'"),
        ("fleet.cars", [{"battery_kwh": 40}], "fleet.cars[0].max_kw is missing"),
        ("fleet.soc_arrival", [0.1, 0.2, 0.3], "[lowest, highest]"),
        ("network.aggregators", {"a": [1.5]}, "network.aggregators.a[0]"),
        ("network.feeder", "ieee34", "did you mean ieee33?"),
        ("limits.grid_kw", float("nan"), "greater than 0"),
        ("tariff.prices", "", "is empty"),
        ("time.step_minutes", 7, "not a whole number of steps"),
        ("time.hours", 1e308, "time.hours"),
        ("time.zone", "Europe/Berln", "did you mean Europe/Berlin?"),
        ("time", {"start": "2026-03-29T02:30", "zone": "Europe/Berlin"}, "clock change"),
    ],
)
def test_one_mistake_gives_one_message(key, value, words):
    (problem,) = problems({key: value})
    assert words in problem


def test_keys_files_and_policies_are_reported_together(tmp_path):
    stay = "2026-01-14T09:00,2026-01-14T12:00"
    (tmp_path / "cars.csv").write_text(f"{HEADER}a,a,99,{stay},5,7\nb,b,18,{stay},-5,7\n")
    found = problems(
        {
            "fleet": {"efficiency": 90, "sise": 3, "sessions": tmp_path / "cars.csv"},
            "policy.scheduler": "nothing",
            "tariff.prices": tmp_path / "absent.csv",
        }
    )
    words = ["fleet.efficiency", "fleet.sise", "policy.scheduler", "absent.csv", "line 2, column bus", "line 3"]
    assert [sum(word in problem for problem in found) for word in words] == [1] * len(found)


def test_extends_chains_and_paths_are_relative_to_the_file_that_names_them(tmp_path, monkeypatch):
    (tmp_path / "base").mkdir()
    (tmp_path / "base/prices.csv").write_text("time,price_per_kwh\n00:00,0.42\n")
    (tmp_path / "base/a.toml").write_text(
        'extends = "two-stage"\nseed = 4\nfleet.size = 9\ntariff.prices = "prices.csv"'
    )
    (tmp_path / "b.toml").write_text('extends = "base/a.toml"\nfleet.size = 5\ntime.hours = 6')
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    scenario = Scenario("../b.toml", {"time.hours": 2})
    monkeypatch.chdir(tmp_path)
    assert [scenario[key] for key in ("seed", "fleet.size", "time.hours")] == [4, 5, 2]
    assert prepare(scenario).setup.tariff.price.tolist() == [0.42] * 4


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('extends = "b.toml"', "leads back"),
        ('extends = "two-stge"', "did you mean two-stage?"),
        ('extends = ["two-stage"]', "one name"),
        ("policy.scheduler = llf", "Text needs quotes"),
        ("\n", "is empty"),
        ('seed = 1\ntariff.currency = "€"', "line 2: the text is not UTF-8"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text, "cp1252")
    (tmp_path / "b.toml").write_text('extends = "a.toml"')
    (problem,) = problems({}, tmp_path / "b.toml")
    assert words in problem


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('[tariff]\r\ncurrency = "€"\r\n'.encode(encoding))
    assert Scenario(tmp_path / "a.toml")["tariff.currency"] == "€"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("fleet.size=496", 496),
        ("policy.scheduler=llf", "llf"),
        ("output.optimum=false", False),
        ("limits.grid_kw=none", float("inf")),
        ("fleet.home_buses=15,16", ("15", "16")),
        ("fleet.home_buses=[15, 16]", ("15", "16")),
        ("fleet.soc_arrival=0.2,0.5", (0.2, 0.5)),
        ("fleet.soc_requested=0.9", (0.9, 0.9)),
    ],
)
def test_values_as_typed_after_set(text, value):
    assert Scenario(settings=parse_assignments([text]))[text.partition("=")[0]] == value


@pytest.mark.parametrize(("hours", "steps"), [(1e-12, 1), (1.1, 3), (1e308, 48)])
def test_the_horizon_lies_between_one_step_and_the_run(hours, steps):
    assert prepare(Scenario(settings={"policy.horizon_hours": hours, "fleet.size": 1})).setup.horizon_steps == steps


def test_a_size_beside_a_sessions_file_is_remarked_on(small):
    notes = prepare(small([("a", 18, "01:00", "02:00", 1, 7)], fleet__size=5)).warnings
    assert any("fleet.size has no effect" in note for note in notes)


def test_the_reference_lists_every_key():
    keys = list(dotted_keys(Keys))
    for _, names in BUILT_IN.items():
        for name in names:
            if settings := getattr(built_in(name), "Settings", None):
                keys += dotted_keys(settings, f"policy.{name}.")
    written = set(
        re.findall(r"`([\w.-]+)`", (Path(__file__).parents[3] / "docs/reference/scenario.md").read_text("utf-8"))
    )
    tables = {key.rpartition(".")[0] for key in keys}
    # The keys that the tables for reading files share are listed once, by their own names.
    files = r"sessions|prices|export_prices|shapes|meters|ambient|carbon|limit_files|homes\.pv_file|sites\.files\.\w+"
    names = [re.sub(rf"^({files})\.(blocks\.)?", "", key) for key in keys if key not in tables]
    # So are those of a site, and the fields of a car, a generator or a spread.
    by_field = [
        name.startswith("sites.") or (name.count(".") == 2 and not name.startswith("policy.")) for name in names
    ]
    names = [name.rpartition(".")[2] if short else name for name, short in zip(names, by_field, strict=True)]
    assert set(names) - tables - written == set()


def test_a_path_on_another_windows_drive_is_written_in_full(monkeypatch):
    monkeypatch.setattr(layers, "os", SimpleNamespace(path=ntpath))
    values = Keys().model_dump()
    values["fleet"]["sessions"], values["tariff"]["prices"] = r"D:\data\cars.csv", r"C:\study\data\prices.csv"
    lines = template(values, r"E:\base.toml", {"fleet.sessions": "", "tariff.prices": ""}, Path(r"C:\study"))
    written = tomllib.loads(lines)
    assert written["extends"] == r"E:\base.toml"
    assert written["fleet"]["sessions"] == r"D:\data\cars.csv"
    assert written["tariff"]["prices"] == r"data\prices.csv"


DEEP_KEY = ".".join(["a"] * 3000)


@pytest.mark.parametrize(
    "text",
    [f"{DEEP_KEY} = 1", f"[{DEEP_KEY}]", f"a = {'[' * 3000}{']' * 3000}", f"a = {'{a = ' * 200}1{'}' * 200}"],
    ids=["key", "table", "lists", "inline tables"],
)
def test_a_file_nested_too_deep_is_refused(tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match=r"deep\.toml: .* nested more than 32 deep"):
        Scenario(tmp_path / "deep.toml")


def test_a_setting_nested_too_deep_is_refused():
    table = {}
    for _ in range(3000):
        table = {"a": table}
    for load in (
        lambda: Scenario(table),
        lambda: Scenario(settings=table),
        lambda: Scenario(settings={DEEP_KEY: 1}),
        lambda: parse_assignments([f"seed={'[' * 3000}"]),
    ):
        with pytest.raises(InputError, match="nested more than 32 deep"):
            load()
