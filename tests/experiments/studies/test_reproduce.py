"""`evcoord reproduce`: the published tables, our figures in the paper's definitions, and the verdicts."""

import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from evcoord.experiments import reproduce
from evcoord.experiments.cli import main
from evcoord.experiments.studies import tables as wording
from evcoord.experiments.studies.catalogue import STUDIES, find_study
from evcoord.experiments.studies.figures import COST, Exact, Figure
from evcoord.experiments.studies.findings import Check, Finding, higher, lower, within
from evcoord.experiments.studies.page import render
from evcoord.experiments.studies.papers import two_stage
from evcoord.experiments.studies.published import read_published

TINY = ("--set", "fleet.size=12", "--set", "time.hours=3", "--set", "tariff.prices=tou", "--workers", "0")


@pytest.fixture
def evcoord(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            main(["reproduce", *arguments])
        return end.value.code, *capsys.readouterr()

    return call


@pytest.mark.parametrize("name", STUDIES)
def test_every_published_figure_has_a_place(name):
    study, published = find_study(name), read_published(name)
    assert list(published.cases) == list(study.cases)
    assert published.assumed
    for figure, rows in published.figures.items():
        cases = study.exact[figure].values() if figure in study.exact else study.cases
        assert figure in study.figures or figure in study.exact
        for key, value in (item for row in rows for item in row.items()):
            assert value in study.vary[key] if "." in key else key in cases


@pytest.mark.parametrize("size", [496, 992])
@pytest.mark.parametrize("prices", ["tou", "rtp"])
def test_the_published_tables_agree_with_the_papers_own_equations(prices, size):
    published, where = read_published("two-stage"), {"tariff.prices": prices, "fleet.size": size}
    for case in "ABCD":
        own = {figure: published.value(figure, case, where) for figure in published.figures}
        assert own["loss_sum_kw"] * (1 - own["pli_percent"] / 100) == pytest.approx(6058.08, abs=0.02)
        assert own["cci_percent"] == pytest.approx(own["cost"] / 48, abs=0.011)
        assert own["overall_percent"] == pytest.approx(100 - own["cci_percent"] - own["wti_percent"], abs=1e-6)
    assert published.value("cost", "D-stay", where) == published.value("cost", "D", where)
    assert math.isnan(published.value("cost", "D", where | {"fleet.size": 12}))


def measured(**cases):
    return SimpleNamespace(
        settings=[{}],
        figures={"x": Figure("x", ".2f", None)},
        values=lambda figure, case, where: pd.Series(cases[case], dtype=float),
    )


@pytest.mark.parametrize(
    ("own", "other", "below", "above"),
    [
        ([10, 50, 90], [11, 51.1, 90.9], True, False),  # only pairing shows it
        ([1, 2, 3], [2, 4, 6], None, None),
        ([1, 2, 3], [1, 2, 3], False, False),
        ([2], [1], False, True),
        ([1, math.nan, 1], [9, 9, 9], None, None),
    ],
)
def test_an_order_holds_only_beyond_the_noise(own, other, below, above):
    runs = measured(P=own, Q=other)
    assert [test(runs, "x", ["P"], ["Q"])[0].holds for test in (lower, higher)] == [below, above]


def test_the_evidence_is_students_interval():
    (check,) = lower(measured(P=[1, 2, 3], Q=[2, 4, 6]), "x", ["P"], ["Q"])
    assert "P - Q = -2.00 ± 2.48" in check.evidence  # 4.303 / sqrt(3)


@pytest.mark.parametrize(("values", "holds"), [([0.9, 0.95], True), ([0.89, 0.99], False), ([0.95, math.nan], None)])
def test_a_limit_must_hold_in_every_run(values, holds):
    assert within(measured(P=values), "x", ["P"], least=0.9)[0].holds is holds


def test_a_finding_needs_every_check():
    def verdict(*holds):
        return Finding("", [Check(one, "") for one in holds]).verdict

    assert verdict(True, True) == "holds"
    assert verdict(True, None, False) == "does not hold (1 of 3 hold)"
    assert verdict(None) == verdict() == "not settled"


@pytest.mark.slow
def test_the_command_says_what_changed_and_resumes(evcoord):
    code, out, _ = evcoord("two-stage", *TINY, "--seeds", "1", "--no-report", "--out", "here")
    assert (code, Path("here/report.html").exists()) == (0, False)
    code, out, _ = evcoord("two-stage", *TINY, "--seeds", "2", "--out", "here")
    assert code == 0
    assert "16 runs, 8 of them already done" in out
    table = pd.read_csv("here/comparison.csv")
    for text in (out, Path("here/report.html").read_text("utf-8"), table.changed_inputs[0]):
        assert "fleet.size = 12 in place of 496, 992; time.hours = 3" in text
    assert "A takes the voltage under 0.9 pu: does not hold" in out  # twelve cars cannot
    assert "Assumed inputs" in out and "Where the paper cannot be followed" in out
    assert table.published.isna().all()  # the paper has no fleet of twelve
    assert (set(table.n), len(table)) == ({2}, 8 * len(two_stage.STUDY.figures))


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        (["two-stge"], "did you mean two-stage?"),
        (["two-stage", "--set", "policy.objective=cost"], "evcoord sweep"),
        (["two-stage", "--set", "policy={scheduler='llf'}"], "evcoord sweep"),
        (["two-stage", "--set", "fleet.sze=3"], "fleet.size"),
        (["two-stage", "--seeds", "0"], "seeds"),
    ],
)
def test_bad_input_writes_nothing(evcoord, arguments, fix):
    code, _, err = evcoord(*arguments)
    assert (code, list(Path().iterdir())) == (2, [])
    assert fix in err


def test_case_a_in_the_papers_units_with_an_exact_part(monkeypatch):
    study = replace(
        two_stage.STUDY,
        cases={"A": two_stage.STUDY.cases["A"]},
        vary={"fleet.size": [496]},
        seeds=1,
        findings=lambda measured: [],
        exact={"nights": Exact("Nights", ".0f", lambda: {"a year": 365})},
    )
    monkeypatch.setattr(two_stage, "STUDY", study)
    result = reproduce("two-stage", settings={"seed": 1, "time.hours": 24}, workers=0)
    assert result.changed == []
    table = result.table.set_index("figure")
    ours = table["mean"]
    assert table.published.loss_sum_kw == 6562.9858
    # Every published PLI implies this loss without EVs.
    assert ours.loss_sum_kw * (1 - ours.pli_percent / 100) == pytest.approx(6058.08, abs=0.1)
    assert ours.overall_percent == pytest.approx(100 - ours.cost / 48)
    assert COST.of(result.sweep.run(result.sweep.table.run[0])).sum() == pytest.approx(ours.cost)
    assert list(wording.tables(result))[-1][2] == [["Nights", "a year", "-", "365"]]
    assert "no intervals" in render(result)


def test_figures_by_hand_and_with_an_unsolved_step():
    def figures(loss_kw, min_vm_pu):
        run = SimpleNamespace(grid=pd.DataFrame({"loss_kw": loss_kw, "min_vm_pu": min_vm_pu}))
        return [two_stage.STUDY.figures[key].of(run) for key in ("loss_sum_kw", "step_min_vm_pu", "mean_vdi_percent")]

    assert figures([100, 150], [0.95, 0.91]) == pytest.approx([250, 0.91, 7])
    assert all(map(math.isnan, figures([100, math.nan], [0.95, math.nan])))
