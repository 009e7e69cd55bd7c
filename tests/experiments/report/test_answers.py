"""What a planner asks of the four pages, in headless Chromium: when, which is best, and can I paste and print it."""

import csv
import re

import pytest
from conftest import small_scenario
from selenium.webdriver.support.ui import Select

from evcoord.experiments import Scenario, capacity, compare, run
from evcoord.experiments.cli import main
from evcoord.experiments.report import page, table
from evcoord.experiments.report.charts import colours

pytestmark = pytest.mark.slow

PAGES = ["run", "compare", "sweep", "capacity"]
STREET = {"time.hours": 48, "policy.allocator": "proportional", "policy.scheduler": "llf", "policy.objective": "cost"}
A4_PT = 595.3


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    street = run(Scenario("street", STREET), out=folder / "run")
    cars = [("a", 2, "00:00", "04:00", 7, 7), ("b", 3, "00:00", "04:00", 7, 7)]
    keys = {"output": {"report": True, "baseline": True, "optimum": True}, "policy__allocator": "proportional"}
    scenario = small_scenario(folder, cars, {"00:00": 0.3, "02:00": 0.1}, **keys)
    compare(scenario, ["llf", "edf", "cheapest"], out=folder / "compare")
    vary = ["--vary", "load.scale=0.5,0.25", "--vary", "policy.scheduler=llf,cheapest", "--set", "time.hours=6"]
    with pytest.raises(SystemExit, match="0"):
        source = str(folder / "compare/1-llf/scenario.toml")
        main(["sweep", source, *vary, "--seeds", "2", "--workers", "0", "--out", str(folder / "sweep")])
    lean = Scenario("street", STREET | {"time.hours": 24, "fleet.size": 16, "output.optimum": False})
    found = capacity(lean, ["uncoordinated"], 3, tolerance=0.3, workers=0, out=folder / "capacity")
    return {"street": street, "capacity_table": found.table} | {name: folder / name / "report.html" for name in PAGES}


def test_the_page_says_when_the_transformer_overloads_and_draws_it(made, tab):
    # The same cars, run by themselves with no coordination.
    free = run(Scenario("street", STREET | {"output.optimum": False}), allocator="unlimited", scheduler="immediate")
    pct = free.branches[free.branches.transformer].groupby("time").instant_loading_pct.max()
    first, worst = (f"{time:%d %b %H:%M} UTC" for time in (pct[pct > 100].index[0], pct.idxmax()))
    tab.visit(made["run"])
    said = f"transformer trafo 1: past its limit first on {first}, and at {pct.max():.1f} % on {worst}."
    assert said in tab.one("#verdict p").text
    assert tab.series("loading", "Uncoordinated, highest instant") == pytest.approx(pct.tolist(), abs=0.1)


def test_the_chart_draws_the_optimum_of_the_table(small, tab):
    keys = {"policy__wait_value_per_h": 1, "output": {"optimum": True, "report": True}}
    scenario = small([("a", 2, "00:00", "04:00", 7, 7)], {"00:00": 0.3, "02:00": 0.1}, **keys)
    run(scenario, allocator="proportional", scheduler="cheapest", out=tab.path.parent / "run")
    tab.visit(tab.path.parent / "run/report.html")
    # Waiting costs more than it saves, so the optimum is not the cheapest schedule.
    assert tab.series("load-and-price", "Optimum")[:5] == pytest.approx([1864.5] * 2 + [1857.5] * 3, abs=1e-2)


def test_a_comparison_names_winners_and_equals_and_links_to_each_run(made, tab):
    tab.visit(made["compare"])
    said = tab.one(".answer").text
    assert "cheapest is best on energy cost (1.40 USD)" in said
    assert re.search(r"llf and edf are best on [^.]*\.\d\d USD\) and mean wait \(0.00 h\)", said)
    assert "llf, edf and uncoordinated charging are equal in every figure." in said
    marks = tab.each("#cost-against-waiting .js-plotly-plot", "e.data.slice(0, 4).map(t => t.marker)")[0]
    assert len({mark["color"] for mark in marks}) == 4 and len(set(colours(40))) == 40
    assert len({marks[n]["size"] for n in (0, 1, 3)}) == 3 and all("open" in mark["symbol"] for mark in marks)
    assert tab.each("#comparison a") == ["llf", "edf", "cheapest"]
    tab.one("#comparison a:last-child").click()
    tab.until(lambda: "scheduler cheapest" in tab.one("header").text)


def test_a_sweep_says_what_was_run_and_plots_against_the_key(made, tab):
    tab.visit(made["sweep"])
    ran = dict(tab.each("#what-was-run tbody tr", "[...e.cells].map(c => c.textContent)"))
    assert (ran["Scenario"], ran["Keys set"], ran["Seeds"]) == ("scenario.toml", "time.hours = 6", "0, 1")
    assert (ran["Varied: load.scale"], ran["Feeder (network.feeder)"]) == ("0.5, 0.25", "ieee33")
    assert set(tab.each("#figures-by-setting .xtitle")) == {"load.scale"}
    plots = tab.each("#figures-by-setting .js-plotly-plot", "e.data.map(t => [t.name, t.x, t.y])")
    peaks = dict(zip(tab.each("#figures-by-setting h3"), plots, strict=True))["Peak load, kW"]
    assert peaks[0] == ["policy.scheduler=llf", [0.25, 0.5], pytest.approx([3715 / 4 + 14, 3715 / 2 + 14])]


def test_capacity_has_a_page_with_the_lowest_median_and_highest(made, tab):
    tab.visit(made["capacity"])
    evs = [f"{count:.0f}" for count in sorted(made["capacity_table"].evs)]
    assert tab.each("#evs-hosted th")[-3:] == ["Lowest", "Median", "Highest"]
    assert tab.each("#evs-hosted td")[-3:] == evs
    assert f"uncoordinated hosts {evs[1]} EVs" in tab.one("#evs-hosted p").text
    assert "±" not in tab.one("main").text


def test_a_click_opens_that_session_in_sentences(made, tab):
    tab.visit(made["run"])
    tab.one("#sessions input[type=search]").send_keys("ev0018-home-2")
    tab.until(lambda: "1 found" in tab.one("#sessions .controls").text)
    tab.point_at("#sessions .point").click().perform()
    tab.until(lambda: tab.each(".list summary")[0].startswith("ev0018-home-2 plugs in at bus"))
    said = tab.each(".list summary")
    assert all(text.startswith("ev0018-home-2") for text in said)
    assert any(re.search(r"(charges at [\d.]+ kW|waits)(, its full power| because)", text) for text in said)
    tab.one("#agent-inspector .controls .link").click()
    tab.until(lambda: tab.each(".list summary")[0].startswith("ev0018-home-1 plugs in at bus"))


def test_the_inspector_filters_by_time_and_keeps_its_place(made, tab):
    events = made["street"].events
    own = events[(events.sender == "dno") | (events.receiver == "dno")]

    def shows(rows):
        tab.until(lambda: tab.each(".list td:first-child") == [f"#{seq}" for seq in rows.seq[:20]])

    tab.visit(made["run"])
    tab.one("#agent-inspector input").send_keys("dno")
    shows(own)
    for _ in range(3):
        tab.point_at("#agent-inspector .controls button:nth-child(2)").click().perform()
    shows(own[60:])
    kind = Select(tab.one("#agent-inspector label:nth-child(3) select"))
    kind.select_by_visible_text("allocation")
    shows(own[60:].query("kind == 'allocation'"))
    kind.select_by_visible_text("All")
    shows(own[60:])
    for field, value in zip(("first", "last"), ("2026-01-13T18:00", "2026-01-13T18:30"), strict=True):
        chosen = tab.one(f"#agent-inspector .controls:has([type=datetime-local]) label:{field}-of-type input")
        tab.script("arguments[0].value = arguments[1]; arguments[0].onchange()", chosen, value)
    inside = own[own.time.between("2026-01-13 18:00Z", "2026-01-13 18:30:01Z", "left")]
    assert len(inside)
    shows(inside)


def test_a_table_pastes_with_its_headings_in_place(made, tab):
    tab.visit(made["run"])
    tab.point_at("#verdict .offer button").click().perform()
    markup, text = tab.pasted()
    rows = [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in re.findall(r"<tr.*?</tr>", markup)]
    assert rows[0] == ["Figure", "This run", "Uncoordinated", "Optimum"] == text.splitlines()[0].split("\t")
    assert {len(row) for row in rows} == {4}
    assert f"Energy cost, USD\t{made['street'].summary['cost']:.2f}\t" in text.replace('"', "")
    for name in PAGES:
        tab.visit(made[name])
        assert all(tab.each("table th:first-child"))


def test_a_wide_table_is_saved_whole_and_names_stay_text(tab):
    header = ["", *(f"Figure{n}" for n in range(20))]
    tab.open(page("Mine", [("Wide table", table(header, [["=1+1;@x", "-1,234.5", *["7.0%"] * 19]]))]))
    assert len(tab.each("table")) > 1
    path = tab.downloaded(".offer button:nth-child(2)")
    assert path.name == "wide-table.csv"
    saved = list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    assert saved == [["Name", *header[1:]], ["'=1+1;'@x", "-1234.5", *["7.0%"] * 19]]


def test_a_saved_chart_has_its_title(made, tab):
    tab.visit(made["run"])
    tab.point_at("#voltage .nsewdrag").perform()
    path = tab.downloaded("#voltage .modebar-btn")
    assert path.name == "voltage-voltage-pu.svg"
    assert ">Voltage: Voltage, pu<" in path.read_text("utf-8") and tab.browser.title in path.read_text("utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_nothing_is_cut_off_at_1280_px_or_on_a4(name, made, tab):
    tab.visit(made[name])
    assert not any(tab.each("html, nav, .scroll", "e.scrollWidth > e.clientWidth"))
    last_cells = tab.each(".table tr > :last-child")
    titles = tab.each(".ytitle, .legendtext")
    widths = tab.each(".js-plotly-plot .main-svg:first-child", "e.clientWidth")
    texts = [sheet.get_textpage() for sheet in tab.printed()]
    printed = "".join("".join(text.get_text_range().split()) for text in texts)
    assert [cell for cell in (*last_cells, *titles) if "".join(cell.split()) not in printed] == []
    rights_pt = [text.get_rect(n)[2] for text in texts for n in range(text.count_rects())]
    assert max(rights_pt) < A4_PT - 30
    if name == "run":  # The charts over time reach the run's last day.
        assert printed.count("14Jan") >= tab.each(".xtitle").count("Time, UTC")
    tab.until(lambda: tab.each(".js-plotly-plot .main-svg:first-child", "e.clientWidth") == widths)
