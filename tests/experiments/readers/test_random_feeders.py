"""Random small models: each is refused by name, or agrees with its engine's solution of the original.

They are compared in each load's power, the loss, the substation's power, the voltages and the loadings: at nominal
load, and in each hour of a run against the engine's own time series.
"""

import random
import re
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pytest
from conftest import prepare
from hypothesis import Phase, assume, event, given, settings
from hypothesis import strategies as st
from scipy.optimize import root

from evcoord.experiments import Scenario
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.network.flow.nominal import drawn_kva, nominal_flow

pytestmark = pytest.mark.slow
RANDOM = st.integers(0, 2**32).map(random.Random)


HOURS = 4


def read(suffix, text, refusable, start=None):
    """The feeder, its nominal flow, and its grid in a run from `start`.

    A refusal must name what the model was given in order to be refused.
    """
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / f"own.{suffix}").write_text(text)
        if refusable:
            with pytest.raises(InputError, match=f"(?i){refusable}"):
                read_feeder(str(path))
            event("refused")
            return None, None, None
        feeder, grid = read_feeder(str(path)), None
        if start:
            (flat := Path(folder) / "flat.csv").write_text("time,load_pu\n00:00,1\n")
            settings = {"network": {"feeder": str(path), "controls": "frozen"}, "fleet.size": 0}
            settings["time"] = {"start": start, "hours": HOURS, "step_minutes": 60}
            # Where a file has no shapes, a run would bring its own and the engine none.
            usual = Scenario(settings=settings)["load.shapes"]
            grid = prepare(Scenario(settings=settings | {"load.shapes": dict.fromkeys(usual, flat)})).setup.grid
    return feeder, nominal_flow(feeder), grid


def agree(feeder, flow, supplied_kw, loss_kw, vm_pu, loading_pct, case=0):
    assert flow.substation_kw[case] == pytest.approx(supplied_kw, abs=0.02)
    assert flow.loss_kw[case] == pytest.approx(loss_kw, abs=2e-3, rel=1e-4)
    assert flow.vm_pu[case] == pytest.approx(vm_pu, abs=2e-5)
    ours = {}
    for name, pct in zip(feeder.gauges.branch, 100 * flow.current_a[case] / feeder.gauges.rating_a, strict=True):
        ours[name.split()[-1]] = max(ours.get(name.split()[-1], 0), pct)
    for name in ours | loading_pct:
        assert ours.get(name, 0) == pytest.approx(loading_pct.get(name, 0), abs=0.15), name


def same_loads(feeder, flow, drawn_kw):
    ours_kw = {device.name: drawn_kva(feeder, device, flow).real for device in feeder.devices}
    for name in ours_kw | drawn_kw:
        assert ours_kw.get(name, 0) == pytest.approx(drawn_kw.get(name, 0), abs=5e-3), name


def some(rng, options):
    return " ".join(option for option in options.split("|") if rng.random() < 0.25)


def open_ties(rng, buses, ratings):
    """Between two buses, or from another phase to the end of a lateral, whose first conductor is then dead."""
    one, other = rng.choice(buses), rng.choice(buses)
    if one != other and rng.random() < 0.5:
        yield f"new line.tie {one} {other} switch=y\n" + rng.choice(["open line.tie 1", "line.tie.enabled=no"])
    if rng.random() < 0.25:
        ratings["tip"] = 11
        yield f"new line.spare {one}.2 tip.2 phases=1 switch=y\nopen line.spare {rng.choice([1, 2])}"
        yield f"new line.lateral {other}.1 tip.1 phases=1 r1=.5 x1=.6\nnew load.tip bus1=tip.1 phases=1 kv=6.35 kw=9"


def opendss_model(rng):
    """The script; and the ratings in A of each line and each winding, with the kV of each bus."""

    def values(count, most):
        return [round(rng.uniform(0.3, 1) * most, 3) for _ in range(count)]

    source = some(rng, "pu=1.03|angle=30|mvasc3=200 mvasc1=180|x1r1=6|scantype=zero|r1=9 x1=14 r0=12 x0=20")
    lines = [
        f"New Circuit.c basekv=11 bus1=b0 {source}",
        *(f"new loadshape.{name} npts=24 interval=1 mult={values(24, 1)}" for name in "mn"),
        f"new loadshape.a like=m mult={values(24, 45)} useactual=y",
        f"new loadshape.y npts=53 interval=1 mult={values(53, 1)} {some(rng, f'qmult={values(53, 1)}')}",
        "new linecode.plain r1=.3 x1=.4 r0=.9 x0=1.2 units=km\nnew linecode.rated like=plain norma=400",
        "new wiredata.w rac=.3 runits=km gmrac=.5 gmrunits=cm diam=1.5 radunits=cm normamps=230",
        "new linegeometry.g nconds=3 nphases=3 units=m " + " ".join(f"cond={n} wire=w x={n} h=9" for n in (1, 2, 3)),
    ]
    buses, ratings = [("b0", 11, True)], {}
    for n in range(1, rng.randint(2, 6)):
        start, kv, grounded = rng.choice(buses)
        if kv == 11 and rng.random() < 0.45:
            conns = rng.choice(["delta wye", "wye wye", "delta delta", "wye delta"] if grounded else ["delta wye"])
            kvs, kvas = [11, rng.choice([11, 0.4])], [rng.choice([300, 500])] * 2
            ends, more = (
                f"{start} b{n}",
                "taps=[1.02 .99]|%loadloss=1|%noloadloss=.2|%imag=1|leadlag=euro|sub=y|flrise=60",
            )
            if rng.random() < 0.3:
                kvs, kvas, ends, conns = [*kvs, 0.4], [*kvas, 100], f"{ends} t{n}", f"{conns} wye"
                buses.append((f"t{n}", 0.4, conns != "wye wye wye" or grounded))
            lines.append(f"New Transformer.x{n} windings={len(kvs)} buses=[{ends}] conns=[{conns}] kvs={kvs}")
            lines.append(f"~ kvas={kvas} xhl=4 xht=3 xlt=2 {some(rng, more)}")
            ratings[f"transformer.x{n}"] = np.array(kvas) / kvs / 3**0.5
            buses.append((f"b{n}", kvs[1], conns.split()[1] == "wye"))
            if rng.random() < 0.3:
                lines.append(
                    f"new regcontrol.r{n} x{n} 2 121 2 {kvs[1] * 1000 / 120 / (1 if 'a' in conns[-5:] else 1.732)}"
                )
            continue
        make, rating = rng.choice(
            [
                ("linecode=plain", 0),
                ("linecode=rated", 400),
                ("geometry=g", 230),
                ("r1=.2 x1=.3 c1=300 normamps=90", 90),
            ]
        )
        more = some(rng, "faultrate=2|emergamps=700|rho=50|earthmodel=carson|linetype=ug|seasons=1 ratings=[5]")
        lines.append(f"new line.x{n} {start} b{n} {make} len={2 if kv == 11 else 0.03} units=km {more}")
        ratings |= {f"line.x{n}": np.array([rating] * 2)} if rating else {}
        buses.append((f"b{n}", kv, grounded))
    ratings |= {bus: kv for bus, kv, _ in buses}
    lines += open_ties(rng, [bus for bus, kv, grounded in buses if kv == 11 and grounded], ratings)
    # OpenDSS has one mode for all. Its yearly one keeps a load's first daily shape, and multiplies exempt loads.
    if rng.random() < 0.4:
        shapes, for_loads, edits = "yearly=y|yearly=y daily=y|daily=m yearly=y", "yearly=a|yearly=m", "yearly=y"
    else:
        shapes, for_loads, edits = "daily=m|daily=m daily=n", "daily=a|status=exempt", "daily=n"
    loads = f"pf=-.9|kvar=12|kva=30|status=fixed|{shapes}|{for_loads}|duty=m|xfkva=50|kwh=9000|cvrwatts=.6|class=2"
    batteries = "state=charging|state=discharging|%idlingkw=3|kw=-5|kw=6 pf=.9|%reserve=35|%effcharge=80|kvar=2"
    for n in range(rng.randint(1, 6)):
        bus, kv, grounded = rng.choice(buses)
        places = [f"{bus} conn=delta kv={kv}", f"{bus}.3.1 phases=1 conn=delta kv={kv}"]
        places += [f"{bus} kv={kv}", f"{bus}.2 phases=1 kv={kv / 1.75}", f"{bus}.1.3 phases=2 kv={kv}"] * grounded
        kind, more = rng.choice(
            [("load", f"kw=25 model={rng.randint(1, 8)} zipv=[.2 .3 .5 .6 .1 .3 0] {some(rng, loads)}")] * 5
            + [
                ("generator", f"kw=20 {some(rng, f'pf=.9|kvar=-4|{shapes}|status=fixed|xdp=.3|dispvalue=2')}"),
                ("pvsystem", f"pmpp=20 kva=22 {some(rng, f'irradiance=.4|pf=.8|%pmpp=70|wattpriority=y|{shapes}')}"),
                ("storage", f"kwrated=9 kva=9 kwhrated={rng.uniform(5, 40):.3f} %stored=50 {some(rng, batteries)}"),
                ("capacitor", f"kvar=15 {some(rng, 'states=[0]|r=.01|repair=2')}"),
                ("reactor", "kvar=15"),
            ]
        )
        place = rng.choice(places)
        lines.append(f"new {kind}.D{n} bus1={place} {more} {'enabled=no' * (rng.random() < 0.1)}")
        if kind in ("load", "generator", "pvsystem") and rng.random() < 0.25:
            lines.append(f"new {kind}.like({n}) like=D{n} bus1={place} {some(rng, f'{edits}|kva=15')}")
        if kind in ("load", "generator", "pvsystem") and rng.random() < 0.3:
            lines.append(rng.choice([f"edit {kind}.D{n} ", f"{kind}.D{n}.", f"batchedit {kind}..* "]) + edits)
    lines += some(rng, r"batchedit;load.^\D[0-2]$;kw=11|set;loadmult=.7|set;genmult=1.2|disable;storage.*").split()
    lines = [line.replace(";", " ") for line in lines]
    return "\n".join([*lines, "set voltagebases=[33 11 0.4]", "calcv", ""]), ratings


OPENDSS_REFUSED = {
    "new isource.i bus1=b0": "isource.i",
    "new load.odd bus1=b0 colour=red": "colour",
    "new generator.odd bus1=b0 kv=11 model=2": "generator.odd",
    "set seasonrating=yes": "seasonrating",
}


def in_opendss(dss, feeder, ratings):
    """What `agree` takes, and the kW of each device."""
    volts = dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True))
    vm_pu, drawn_kw, loading_pct = [], {}, {}
    for bus, phase in zip(feeder.buses, feeder.phases, strict=True):
        one, other = [*(volts[f"{bus}.{'abc'.index(end) + 1}"] for end in phase), 0][:2]
        # By the model's own levels, since OpenDSS misjudges a bus whose first conductor is dead.
        nominal_v = 1000 * ratings[bus] / (1 if phase[1:] else 3**0.5)
        vm_pu.append(abs(one - other) / nominal_v)
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        dss.Circuit.SetActiveElement(name)
        if re.match("load|generator|pvsystem|storage", name) and dss.CktElement.Enabled():
            drawn_kw[name.replace(".", " ")] = sum(dss.CktElement.Powers()[::2])
        if name in ratings:
            amperes = np.reshape(dss.CktElement.CurrentsMagAng()[::2], (len(ratings[name]), -1))[:, :3].max(axis=1)
            loading_pct[name.partition(".")[2]] = 100 * (amperes / ratings[name]).max()
    return (-dss.Circuit.TotalPower()[0], dss.Circuit.Losses()[0] / 1000, vm_pu, loading_pct), drawn_kw


def battery_states(dss):
    return [storage.State() for storage in dss.Storages]


@settings(max_examples=150, phases=[Phase.generate])
@given(RANDOM)
def test_opendss(rng):
    text, ratings = opendss_model(rng)
    odd = rng.choice([*OPENDSS_REFUSED, *[""] * 40])
    dss = opendssdirect.NewContext()
    dss.Commands(f"{text}set maxiterations=1000 maxcontroliter=1000\nsolve\nset controlmode=off tolerance=1e-8")
    dss.Commands("batchedit load..* vminpu=0 vlowpu=0 vmaxpu=9")
    dss.Commands([f"batchedit {kind}..* vminpu=.1 vmaxpu=9" for kind in ("generator", "pvsystem", "storage")])
    dss.Solution.Solve()
    assume(dss.Solution.Converged())
    day, hour = rng.randrange(365), rng.randrange(24 - HOURS)
    start = datetime(2026, 1, 1) + timedelta(day, hours=hour)
    feeder, flow, grid = read("dss", text + odd, OPENDSS_REFUSED.get(odd), start)
    if feeder is None:
        return
    theirs, drawn_kw = in_opendss(dss, feeder, ratings)
    agree(feeder, flow, *theirs)
    same_loads(feeder, flow, drawn_kw)

    mode, hour = ("yearly", 24 * day + hour) if "yearly" in text else ("daily", hour)
    dss.Commands(f"set mode={mode} number=1 stepsize=1h\nset controlmode=off hour={hour}")
    for step in range(HOURS):
        before = battery_states(dss)
        dss.Solution.Solve()
        assume(dss.Solution.Converged())
        if battery_states(dss) == before:  # OpenDSS stops a battery only at the end of a step.
            agree(feeder, grid.base_flow, *in_opendss(dss, feeder, ratings)[0], step)
        else:
            event("a battery stops")
    event(mode)


def pandapower_model(rng):
    def maybe(**options):
        return {name: value for name, value in options.items() if rng.random() < 0.3}

    net = pp.create_empty_network(sn_mva=rng.choice([1, 10]), f_hz=rng.choice([50, 60]), add_stdtypes=False)
    pp.create_ext_grid(net, pp.create_bus(net, 20), **maybe(vm_pu=1.03, va_degree=15, s_sc_max_mva=90))
    for n in range(1, rng.randint(3, 6)):
        start, kind = rng.choice(net.bus.index[net.bus.vn_kv == 20].tolist()), rng.randrange(6) if n > 1 else 0
        end, name = pp.create_bus(net, 0.4 if kind in (2, 3) else 20), f"x{n}"
        tap = {"tap_side": rng.choice(["hv", "lv"]), "tap_neutral": 0, "tap_pos": rng.randint(-2, 2)}
        tap |= {"tap_step_percent": 2, "tap_changer_type": "Ratio", "name": name, **maybe(tap_step_degree=20)}
        if kind < 2:
            more = maybe(parallel=2, df=0.8, g_us_per_km=3, type="cs", max_loading_percent=50)
            pp.create_line_from_parameters(net, start, end, 4, 0.3, 0.35, rng.choice([0, 280]), 0.1, name, **more)
        elif kind == 2:
            more = maybe(parallel=2, df=0.9, shift_degree=150)
            pp.create_transformer_from_parameters(net, start, end, 0.6, 20, 0.41, 1, 5, 1, 0.3, **tap, **more)
        elif kind == 3:
            data = (20, 10, 0.4, 2, 1, 0.5, 6, 6, 6, 0.5, 0.5, 0.5, 1, 0.2)
            pp.create_transformer3w_from_parameters(net, start, pp.create_bus(net, 10), end, *data, **tap)
        elif kind == 4:
            pp.create_impedance(net, start, end, 0.01, 0.02, 1, **maybe(rtf_pu=0.015, bf_pu=0.01))
        else:
            pp.create_switch(net, start, end, "b", **maybe(z_ohm=0.5))
    if len(mv := net.bus.index[net.bus.vn_kv == 20].tolist()) > 2 and rng.random() < 0.5:
        tie = pp.create_line_from_parameters(net, mv[0], mv[-1], 3, 0.3, 0.35, 280, 0.1, "tie")
        pp.create_switch(net, mv[-1], tie, "l", closed=False)
    holding = rng.random() < 0.4
    if holding:
        pp.create_gen(net, 1, 0.2, 1.005, **maybe(min_q_mvar=-0.3, max_q_mvar=0.2, scaling=0.5))
    for bus in net.bus.index[2:]:
        more = maybe(scaling=0.6, in_service=rng.random() < 0.7)
        alone = not net.switch.closed.any()  # pandapower averages the shares over what is on a bus.
        zips = maybe(const_z_p_percent=40, const_i_q_percent=70, const_i_p_percent=20) if alone else {}
        function, arguments = rng.choice(
            [(pp.create_load, {"p_mw": 0.2, "q_mvar": 0.05, **zips, **more})] * 4
            + [
                (pp.create_sgen, {"p_mw": 0.1, "q_mvar": -0.02, "type": rng.choice(["PV", "WP"]), **more}),
                (pp.create_storage, {"p_mw": rng.choice([-0.05, 0.05]), "max_e_mwh": 0.12, "soc_percent": 50, **more}),
                (pp.create_motor, {"pn_mech_mw": 0.1, "cos_phi": 0.8, **maybe(efficiency_percent=90), **more}),
                (pp.create_shunt, {"q_mvar": -0.05, "p_mw": rng.choice([0, 0.01]), **maybe(step=2)}),
                (pp.create_ward, {"ps_mw": 0.05, "qs_mvar": 0.01, "pz_mw": 0.02, "qz_mvar": 0.01}),
            ]
        )
        function(net, bus, **arguments)
    return net


def in_pandapower(net):
    """What `agree` takes."""
    pp.runpp(net, numba=False, enforce_q_lims=True, tolerance_mva=1e-9, max_iteration=100)
    branches = [(net[kind].name, net[f"res_{kind}"].loading_percent) for kind in ("line", "trafo", "trafo3w")]
    loading_pct = {name: pct for names, own in branches for name, pct in zip(names, own, strict=True)}
    # What the buses take in, all told, is lost between them.
    return 1000 * net.res_ext_grid.p_mw.sum(), -1000 * net.res_bus.p_mw.sum(), net.res_bus.vm_pu.to_numpy(), loading_pct


@settings(max_examples=25, phases=[Phase.generate])
@given(RANDOM)
def test_pandapower(rng):
    net, odd = pandapower_model(rng), rng.random() < 0.1
    if odd:
        pp.create_xward(net, 1, 0, 0, 0, 0, 1, 1, 1, name="odd")
    feeder, flow, grid = read("json", pp.to_json(net), r"xward 0 \(odd\)" * odd, datetime(2026, 7, 1))
    if feeder:
        agree(feeder, flow, *in_pandapower(net))
        signs = {"load": 1, "motor": 1, "storage": 1, "sgen": -1, "gen": -1}
        drawn_mw = {f"{kind} {at}": signs[kind] * mw for kind in signs for at, mw in net[f"res_{kind}"].p_mw.items()}
        drawn_mw |= {f"ward {at}": mw for at, mw in net.ward.ps_mw.items()}
        same_loads(feeder, flow, {name: 1000 * mw for name, mw in drawn_mw.items()})
        agree(feeder, grid.base_flow, *in_pandapower(net), 0)
        net.storage["p_mw"] = 0.0  # 60 kWh last two hours at most.
        agree(feeder, grid.base_flow, *in_pandapower(net), HOURS - 1)


def by_the_manual(bus, gen, branch, base_mva):
    """Voltages and loadings from the branch model in section 3.2 of MATPOWER's manual, with reactive limits."""
    count, branch, gen = len(bus), branch[branch[:, 10] > 0], gen[gen[:, 7] > 0]
    admittance, blocks = np.diag(bus[:, 4] + 1j * bus[:, 5]) / base_mva, []
    for start, end, r, x, b, _, _, _, ratio, shift, _ in branch:
        series, tap, ends = (
            1 / complex(r, x),
            (ratio or 1) * np.exp(1j * np.radians(shift)),
            [int(start) - 1, int(end) - 1],
        )
        own = series + 0.5j * b
        blocks.append((ends, np.array([[own / abs(tap) ** 2, -series / tap.conjugate()], [-series / tap, own]])))
        admittance[np.ix_(ends, ends)] += blocks[-1][1]
    at = gen[:, 0].astype(int) - 1
    pg, qg, qmax, qmin = (np.bincount(at, gen[:, column], count) for column in (1, 2, 3, 4))
    held, target = (bus[:, 1] == 2) & np.isin(np.arange(count), at), np.ones(count)
    target[at] = gen[:, 5]

    def phasors(unknown):
        return np.append(target[0], unknown[: count - 1] + 1j * unknown[count - 1 :])

    def mismatch(unknown):
        volts = phasors(unknown)
        fed = base_mva * volts * (admittance @ volts).conj() + bus[:, 2] + 1j * bus[:, 3]
        wanted = np.where(held, np.clip(fed.imag + 50 * (target - abs(volts)), qmin, qmax), qg)
        return np.append((fed.real - pg)[1:], (fed.imag - wanted)[1:])

    found = root(mismatch, np.repeat([1.0, 0.0], count - 1), tol=1e-12)
    assume(np.abs(found.fun).max() < 1e-7)
    volts = phasors(found.x)
    mva = [base_mva * np.abs(block @ volts[ends]).max() for ends, block in blocks]  # at nominal voltage
    loading = {f"{one[0]:.0f}/{one[1]:.0f}": 100 * own / one[5] for one, own in zip(branch, mva, strict=True) if one[5]}
    loss_mw = base_mva * sum((volts[ends].conj() @ block @ volts[ends]).real for ends, block in blocks)
    supplied_mw = loss_mw + bus[:, 2].sum() + bus[:, 4] @ abs(volts) ** 2 - pg[1:].sum()
    return 1000 * supplied_mw, 1000 * loss_mw, abs(volts), loading


@settings(max_examples=25, phases=[Phase.generate])
@given(RANDOM)
def test_matpower(rng):
    def maybe(value):
        return value * (rng.random() < 0.4)

    count, base_mva = rng.randint(2, 5), rng.choice([10, 100])
    bus = [[1, 3, maybe(0.1), 0, 0, 0, 1, 1, 0, 33]]
    gen, branch = [[1, 0, 0, 9, -9, rng.choice([1, 1.04]), 1, 1]], []
    for n in range(2, count + 1):
        bus.append(
            [n, rng.choice([1, 2]), rng.uniform(0, 1), maybe(0.3), maybe(0.05), maybe(0.2), 1, 1, 0, 33 - maybe(22)]
        )
        gen += [[n, 0.3, 0.1, rng.choice([0.2, 5]), -0.4, 1.01, 7, rng.random() < 0.8] for _ in range(rng.randrange(3))]
    pairs = [(rng.randint(1, n - 1), n, 1) for n in range(2, count + 1)]
    pairs += [(1, count, rng.randrange(2))] * ((1, count, 1) not in pairs)
    for *ends, status in pairs:
        rng.shuffle(ends)
        data = [base_mva / 1000, base_mva / 300, maybe(0.5 / base_mva), rng.choice([0, 2]), 1, 1, maybe(0.97), maybe(2)]
        branch.append([*ends, *data, status])
    tables = {"bus": np.array(bus, float), "gen": np.array(gen, float), "branch": np.array(branch, float)}
    rows = {name: ";".join(" ".join(map(str, row)) for row in table) for name, table in tables.items()}
    text = f"mpc.baseMVA = {base_mva};\n" + "".join(f"mpc.{name} = [{own}];\n" for name, own in rows.items())
    odd, expected = rng.random() < 0.1, by_the_manual(*tables.values(), base_mva)
    feeder, flow, _ = read("m", text + "mpc.dcline = [1 2 1];" * odd, "dcline" * odd)
    if feeder:
        agree(feeder, flow, *expected)
