"""The words of OpenDSS that are passed on, passed over, or known in order to be refused. The rest are refused too."""

from collections.abc import Iterable, Iterator
from functools import cache

from .lines import Word

_RATED = "normamps emergamps faultrate pctperm repair basefreq enabled like"
_WIRE = "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons ratings capradius like"
_CABLE = f"epsr inslayer diains diacable {_WIRE}"
_HEAT = "xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva"
_TAPS = "sub maxtap mintap numtaps subname %imag ppm_antifloat %rs bank"
_SHAPES, _HELD = "yearly daily -duty", "?yearly ?daily -duty"
_LAST = "-spectrum basefreq enabled like"
_INVERTER = f"kvdc kp pitol safevoltage safemode !dynamiceq !dynout !controlmode amplimit amplimitgain {_LAST}"
_PRIORITY = "wattpriority pfpriority %pminnovars %pminkvarmax"

PROPERTIES = {
    "vsource": "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 scantype sequence "
    f"bus2 z1 z0 z2 puz1 puz0 puz2 basemva {_HELD} model puzideal {_LAST}",
    "line": "bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho geometry "
    f"units spacing wires earthmodel cncables tscables b1 b0 seasons ratings linetype {_RATED}",
    "linecode": "nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq normamps emergamps faultrate "
    "pctperm repair kron rg xg rho neutral b1 b0 seasons ratings linetype like",
    "linegeometry": "nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable tscable "
    "cncables tscables seasons ratings linetype like",
    "linespacing": "nconds nphases x h units like",
    "wiredata": _WIRE,
    "cndata": f"k diastrand gmrstrand rstrand {_CABLE}",
    "tsdata": f"diashield tapelayer tapelap {_CABLE}",
    "xfmrcode": f"phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt {_HEAT} maxtap "
    "mintap numtaps %imag ppm_antifloat %rs x12 x13 x23 rdcohms seasons ratings like",
    "transformer": f"phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl xht xlt "
    f"{_HEAT} {_TAPS} xfmrcode xrconst x12 x13 x23 leadlag -wdgcurrents core rdcohms seasons ratings {_RATED}",
    "capacitor": f"bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states {_RATED}",
    "reactor": f"bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh {_RATED}",
    "load": f"phases bus1 kv kw pf model {_SHAPES} -growth conn kvar rneut xneut status class vminpu vmaxpu vminnorm "
    "vminemerg xfkva allocationfactor kva %mean %stddev cvrwatts cvrvars kwh kwhdays cfactor ?cvrcurve numcust zipv "
    f"%seriesrl relweight vlowpu puxharm xrharm {_LAST}",
    "generator": f"phases bus1 kv kw pf kvar model vminpu vmaxpu {_SHAPES} ~dispmode dispvalue conn status class vpu "
    "maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d !usermodel !userdata !shaftmodel !shaftdata dutystart "
    f"-debugtrace balanced xrdp ~usefuel fuelkwh %fuel %reserve refuel !dynamiceq !dynout {_LAST}",
    "pvsystem": "phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve p-tcurve "
    f"%r %x model vminpu vmaxpu balanced limitcurrent {_SHAPES} tyearly tdaily -tduty class !usermodel !userdata "
    f"-debugtrace varfollowinverter dutystart {_PRIORITY} kvarmax kvarmaxabs {_INVERTER}",
    "storage": f"phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs "
    f"{_PRIORITY} kwrated %kwrated kwhrated kwhstored %stored %reserve state %discharge %charge %effcharge "
    f"%effdischarge %idlingkw %idlingkvar %r %x model vminpu vmaxpu balanced limitcurrent {_HELD} ~dispmode "
    "~dischargetrigger ~chargetrigger timechargetrig class !dynadll !dynadata !usermodel !userdata -debugtrace "
    f"{_INVERTER}",
    "loadshape": "npts interval mult hour mean stddev csvfile sngfile dblfile action qmult useactual pmax qmax "
    "sinterval minterval pbase qbase pmult pqcsvfile -memorymapping interpolation like",
    "tshape": "npts interval temp hour mean stddev csvfile sngfile dblfile sinterval minterval -action like",
    "xycurve": "npts points yarray xarray !csvfile !sngfile !dblfile x y xshift yshift xscale yscale like",
    "regcontrol": "transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband revr revx "
    "tapdelay -debugtrace maxtapchange inversetime tapwinding vlimit ptphase revthreshold revdelay revneutral "
    "-eventlog remoteptratio tapnum reset ldc_z rev_z cogen basefreq enabled like",
    "capcontrol": "element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride vmax vmin "
    "delayoff deadtime ctphase ptphase vbus -eventlog !usermodel !userdata pctminkvar reset !controlsignal basefreq "
    "enabled like",
    "swtcontrol": "switchedobj switchedterm action lock delay normal state reset basefreq enabled like",
}
"""Of each class that is passed on, in OpenDSS's order. Each property is honoured, unless `HARMLESS` says why it need
not be, or it has a mark: `!` is refused, and `?` and `~` change something over time that a run holds constant, so they
are refused unless the scenario sets the shapes. The engine is given none with `-`, `?` or `!`."""

HARMLESS = {
    "for reliability studies": "faultrate pctperm repair numcust relweight",
    "for harmonics": "spectrum scantype %seriesrl puxharm xrharm xrconst rcurve lcurve",
    "for dynamics and faults": "xd xdp xdpp h d xrdp kvdc kp pitol safevoltage safemode amplimit amplimitgain",
    "for other modes of solution": "duty tduty dutystart %mean %stddev mean stddev growth",
    "for direct current": "rdcohms core",
    "the scenario sets the limits": "emergamps emerghkva vminnorm vminemerg",
    "used only with Set SeasonRating": "seasons ratings",
    "unused by OpenDSS": "thermal n m flrise hsrise",
    "labels": "class linetype sub subname bank",
    "for output": "debugtrace eventlog wdgcurrents memorymapping",
    "controls settle within a step": "tapdelay revdelay deadtime inversetime",
    "of the engine's own iteration": "pvfactor",
}
"""The properties that change nothing in a run, by the reason."""

COUNTS = dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps", "seasons"), 50) | {"npts": 10_000}
"""The properties that size an array, and the most of each."""
MOST_POINTS = 5_000_000
SHAPES = ("loadshape", "tshape")
ARRAYS = ("mult", "pmult", "qmult", "hour", "temp")
SHAPE_OF = {"daily": "loadshape", "yearly": "loadshape", "tdaily": "tshape", "tyearly": "tshape"}
PROTECTION = ("fuse", "relay", "recloser")
PASSED_OVER = (*PROTECTION, "priceshape", "growthshape", "spectrum", "tcc_curve", "monitor", "energymeter", "sensor")
"""They only measure or serve other studies. Protection that is closed conducts, and an overload shows as one."""

_OUTPUT = """save show plot dump help ? panel about get export fileedit voltages currents powers seqvoltages seqcurrents
seqpowers losses phaselosses cktlosses formedit totals totalpowers puvoltages buscoords latlongcoords giscoords setbusxy
interpolate summary visualize closedi di_plot addbusmarker clearbusmarkers uuids guids makebuslist reprocessbuses buildy
sample relcalc rotate nodelist exportoverloads exportvviolations"""
OUTPUT_VERBS = tuple(_OUTPUT.split())
"""They show, write or draw, and leave the circuit as it is."""

_OPTIONS = """voltagebases defaultbasefrequency basefrequency frequency earthmodel longlinecorrection loadmult genmult
controlmode maxcontroliter maxiterations allocationfactors cfactors pricesignal"""
OPTIONS = tuple(_OPTIONS.split())
DEFAULT_SHAPES = {"defaultdaily": "daily", "defaultyearly": "yearly"}
"""For the loads that name none."""
FIXED_OPTIONS = {"year": "0", "loadmodel": "powerflow", "cktmodel": "multiphase", "allowduplicates": "no"}
"""They change the circuit, and are refused with any other value."""
_IDLE = """mode number hour sec time stepsize h random tolerance algorithm miniterations normvminpu normvmaxpu
emergvminpu emergvmaxpu editor datapath casename demandinterval diverbose overloadreport voltexceptionreport
showexport showreports log recorder tracecontrol querylog eventlogdefault nodewidth daisysize
loadshapeclass pricecurve harmonics trapezoidal zonelock registryupdate sampleenergymeters
numallociterations"""
IDLE_OPTIONS = tuple(_IDLE.split())
"""Those of time series, the solver and output; also any with `mark` in its name."""


def completed(word: str, names: Iterable[str]) -> str | None:
    """OpenDSS takes the first name that an abbreviation fits."""
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


@cache
def marks(kind: str) -> dict[str, str]:
    """Each property of the class with its mark, or nothing."""
    return {name.lstrip("-!?~"): name[0] if name[0] in "-!?~" else "" for name in PROPERTIES[kind].split()}


def named(kind: str, words: Iterable[Word]) -> Iterator[tuple[str | None, Word]]:
    """Each word with the full name of its property, if the class has it."""
    own, name = marks(kind), None
    for word in words:
        name = completed(word.name, own) if word.name else [*own, None][list(own).index(name) + 1 if name else 0]
        yield name, word
