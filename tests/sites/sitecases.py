"""A small site at bus 2, for the tests beside this."""

from conftest import small_scenario, stamp

FLAT = {"fleet__efficiency": 1, "policy__objective": "cost"}
RULE = {"policy__allocator": "proportional", "policy__scheduler": "llf"}


def daily(folder, name, column, values):
    """A file of values by clock time."""
    path = folder / f"{name}.csv"
    path.write_text("\n".join([f"time,{column}", *(f"{at},{value}" for at, value in values.items())]) + "\n")
    return str(path)


def site_scenario(folder, cars, site, prices=None, **keys):
    """Cars are (arrival, departure, kWh, kW), all at the site `s`."""
    own = {"sites": {"s": {"bus": "2"} | site}} | ({} if cars else {"fleet__sessions": "", "fleet__size": 0})
    scenario = small_scenario(folder, [], prices, **FLAT | own | keys)
    rows = [f"s{n},ev{n},s,{stamp(a)},{stamp(d)},{kwh},{kw}" for n, (a, d, kwh, kw) in enumerate(cars)]
    (folder / "sessions.csv").write_text("\n".join(["session,ev,site,arrival,departure,energy_kwh,max_kw", *rows]))
    return scenario
