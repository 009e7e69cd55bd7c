"""Random small models: each is refused by name, or agrees with its engine's solution of the original."""

import random
import re
import tempfile
from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pytest
from hypothesis import Phase, assume, event, given, settings
from hypothesis import strategies as st
from scipy.optimize import root

from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.network.flow.nominal import nominal_flow

pytestmark = pytest.mark.slow
RANDOM = st.integers(0, 2**32).map(random.Random)


def read(suffix, text, refusable):
    """The feeder and its flow. A refusal must name what the model was given in order to be refused."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / f"own.{suffix}").write_text(text)
        if refusable:
            with pytest.raises(InputError, match=f"(?i){refusable}"):
                read_feeder(str(path))
            event("refused")
            return None, None
        feeder = read_feeder(str(path))
    return feeder, nominal_flow(feeder)


def agree(feeder, flow, load_kw, vm_pu, loading_pct):
    assert flow.substation_kw[0] - flow.loss_kw[0] == pytest.approx(load_kw, abs=0.02)
    assert flow.vm_pu[0] == pytest.approx(vm_pu, abs=2e-5)
    ours = {}
    for name, pct in zip(feeder.gauges.branch, 100 * flow.current_a[0] / feeder.gauges.rating_a, strict=True):
        ours[name.split()[-1]] = max(ours.get(name.split()[-1], 0), pct)
    for name in ours | loading_pct:
        assert ours.get(name, 0) == pytest.approx(loading_pct.get(name, 0), abs=0.15), name


def some(rng, options):
    return " ".join(option for option in options.split("|") if rng.random() < 0.25)


def opendss_model(rng):
    """The script, and the ratings in A of each line and each winding."""
    lines = [
        f"New Circuit.c basekv=11 bus1=b0 {some(rng, 'pu=1.03|angle=30|mvasc3=200 mvasc1=180|x1r1=6|scantype=zero')}",
        "new loadshape.m npts=2 interval=12 mult=[.5 1]\nnew loadshape.a like=m mult=[20 45] useactual=y",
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
    loads = (
        "pf=-.9|kvar=12|kva=30|status=fixed|status=exempt|daily=m|yearly=a|duty=m|xfkva=50|kwh=9000|cvrwatts=.6|class=2"
    )
    for n in range(rng.randint(1, 6)):
        bus, kv, grounded = rng.choice(buses)
        places = [f"{bus} conn=delta kv={kv}", f"{bus}.3.1 phases=1 conn=delta kv={kv}"]
        places += [f"{bus} kv={kv}", f"{bus}.2 phases=1 kv={kv / 1.75}", f"{bus}.1.3 phases=2 kv={kv}"] * grounded
        kind, more = rng.choice(
            [("load", f"kw=25 model={rng.randint(1, 8)} zipv=[.2 .3 .5 .6 .1 .3 0] {some(rng, loads)}")] * 5
            + [
                ("generator", f"kw=20 {some(rng, 'pf=.9|kvar=-4|daily=m|status=fixed|xdp=.3|dispvalue=2')}"),
                ("pvsystem", f"pmpp=20 kva=22 {some(rng, 'irradiance=.1|pf=.8|%pmpp=70|wattpriority=y|daily=m')}"),
                ("storage", f"kwrated=9 kva=9 %stored=50 {some(rng, 'state=charging|state=discharging|%idlingkw=3')}"),
                ("capacitor", f"kvar=15 {some(rng, 'states=[0]|r=.01|repair=2')}"),
                ("reactor", "kvar=15"),
            ]
        )
        lines.append(f"new {kind}.D{n} bus1={rng.choice(places)} {more} {'enabled=no' * (rng.random() < 0.1)}")
    lines += some(rng, r"batchedit;load.^\D[0-2]$;kw=11|set;loadmult=.7|set;genmult=1.2|disable;storage.*").split()
    lines = [line.replace(";", " ") for line in lines]
    return "\n".join([*lines, "set voltagebases=[11 0.4]", "calcv", ""]), ratings


OPENDSS_REFUSED = {
    "new isource.i bus1=b0": "isource.i",
    "new load.odd bus1=b0 colour=red": "colour",
    "new generator.odd bus1=b0 kv=11 model=2": "generator.odd",
    "set seasonrating=yes": "seasonrating",
}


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
    feeder, flow = read("dss", text + odd, OPENDSS_REFUSED.get(odd))
    if feeder is None:
        return
    volts, vm_pu = (
        dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True)),
        [],
    )
    for bus, phase in zip(feeder.buses, feeder.phases, strict=True):
        dss.Circuit.SetActiveBus(bus)
        one, other = [*(volts[f"{bus}.{'abc'.index(end) + 1}"] for end in phase), 0][:2]
        vm_pu.append(abs(one - other) / (1000 * dss.Bus.kVBase() * (3**0.5 if phase[1:] else 1)))
    load_kw, loading_pct = 0.0, {}
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        dss.Circuit.SetActiveElement(name)
        if re.match("load|generator|pvsystem|storage", name) and dss.CktElement.Enabled():
            load_kw += sum(dss.CktElement.Powers()[::2])
        if name in ratings:
            amperes = np.reshape(dss.CktElement.CurrentsMagAng()[::2], (len(ratings[name]), -1))[:, :3].max(axis=1)
            loading_pct[name.partition(".")[2]] = 100 * (amperes / ratings[name]).max()
    agree(feeder, flow, load_kw, vm_pu, loading_pct)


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
    holding = rng.random() < 0.4
    if holding:
        pp.create_gen(net, 1, 0.2, 1.005, **maybe(min_q_mvar=-0.3, max_q_mvar=0.2, scaling=0.5))
    for bus in net.bus.index[2:]:
        more = maybe(scaling=0.6, in_service=rng.random() < 0.7)
        alone = net.switch.empty  # pandapower averages the shares over what is on a bus.
        zips = maybe(const_z_p_percent=40, const_i_q_percent=70, const_i_p_percent=20) if alone else {}
        function, arguments = rng.choice(
            [(pp.create_load, {"p_mw": 0.2, "q_mvar": 0.05, **zips, **more})] * 4
            + [
                (pp.create_sgen, {"p_mw": 0.1, "q_mvar": -0.02, "type": rng.choice(["PV", "WP"]), **more}),
                (pp.create_storage, {"p_mw": -0.05, "max_e_mwh": 1, **more}),
                (pp.create_motor, {"pn_mech_mw": 0.1, "cos_phi": 0.8, **maybe(efficiency_percent=90), **more}),
                (pp.create_shunt, {"q_mvar": -0.05, **maybe(step=2, p_mw=0.001)}),
                (pp.create_ward, {"ps_mw": 0.05, "qs_mvar": 0.01, "pz_mw": 0.02, "qz_mvar": 0.01}),
            ]
        )
        function(net, bus, **arguments)
    return net


@settings(max_examples=25, phases=[Phase.generate])
@given(RANDOM)
def test_pandapower(rng):
    net, odd = pandapower_model(rng), rng.random() < 0.1
    if odd:
        pp.create_xward(net, 1, 0, 0, 0, 0, 1, 1, 1, name="odd")
    feeder, flow = read("json", pp.to_json(net), r"xward 0 \(odd\)" * odd)
    if feeder:
        pp.runpp(net, numba=False, enforce_q_lims=True, tolerance_mva=1e-9, max_iteration=100)
        load_mw = sum(net[f"res_{kind}"].p_mw.sum() for kind in ("load", "motor", "storage")) + net.ward.ps_mw.sum()
        load_mw -= net.res_sgen.p_mw.sum() + net.res_gen.p_mw.sum()
        pairs = (
            zip(net[kind].name, net[f"res_{kind}"].loading_percent, strict=True)
            for kind in ("line", "trafo", "trafo3w")
        )
        agree(feeder, flow, 1000 * load_mw, net.res_bus.vm_pu.to_numpy(), dict(pair for own in pairs for pair in own))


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
    return 1000 * (bus[:, 2].sum() - pg[1:].sum()), abs(volts), loading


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
    feeder, flow = read("m", text + "mpc.dcline = [1 2 1];" * odd, "dcline" * odd)
    if feeder:
        agree(feeder, flow, *expected)
