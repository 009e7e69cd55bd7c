"""Amin et al., Sensors 23, 2925 (2023): Tables 4 to 6 and Figures 8 to 16."""

from evcoord.experiments.store.run_data import RunData

from ..figures import COST, LOAD, LOSS, VOLTAGE, Figure, summary
from ..findings import Finding, higher, lower, within
from ..measured import Measured
from ..study import Study

_TWO_STAGES = {"policy.allocator": "pso", "policy.scheduler": "ga"}
_AS_PUBLISHED = _TWO_STAGES | {"policy.pso.method": "paper", "policy.ga.method": "paper"}
_AIMS = {"B": "wait", "C": "cost", "D": "both"}
_COORDINATED = tuple(_AIMS)
_LIMIT_PU = 0.9


def _overall_percent(run: RunData) -> float:
    return 100 - summary("cci", 100)(run) - summary("wti", 100)(run)


def _overall_by_delay_percent(run: RunData) -> float:
    """With the wait of Eq. 13, which is what the published GA minimises."""
    return 100 - summary("cci", 100)(run) - 100 * (run.sessions.delay_h / run.sessions.stay_h).fillna(0.0).mean()


def _findings(measured: Measured) -> list[Finding]:
    every = (*_COORDINATED, "D-stay")
    claims = {
        "A takes the voltage under 0.9 pu": within(measured, "instant_min_vm_pu", ["A"], most=_LIMIT_PU - 1e-6),
        "B, C and D keep 0.9 pu": within(measured, "instant_min_vm_pu", every, least=_LIMIT_PU),
        "B, C and D cut losses": lower(measured, "loss_sum_kw", _COORDINATED, ["A"]),
        "B, C and D cost less than A": lower(measured, "cost", _COORDINATED, ["A"]),
        "B waits least of the coordinated cases": lower(measured, "mean_wait_h", ["B"], ["C", "D"]),
        "C costs least": lower(measured, "cost", ["C"], ["A", "B", "D"]),
        "D scores best overall": higher(measured, "overall_percent", ["D"], ["A", "B", "C"]),
        "D scores best overall, read as D-stay": higher(measured, "overall_percent", ["D-stay"], ["A", "B", "C"]),
        "D has the least loss": lower(measured, "loss_sum_kw", ["D"], ["A", "B", "C"]),
    }
    b, c, d = published = [f"{case}-paper" for case in _COORDINATED]
    as_published = {
        "B, C and D serve every driver": within(measured, "sessions_short", published, most=0),
        "B, C and D keep 0.9 pu": within(measured, "instant_min_vm_pu", published, least=_LIMIT_PU),
        "B, C and D cut losses": lower(measured, "loss_sum_kw", published, ["A"]),
        "B, C and D cost less than A": lower(measured, "cost", published, ["A"]),
        "B connects soonest of the coordinated cases": lower(measured, "mean_delay_h", [b], [c, d]),
        "C costs least": lower(measured, "cost", [c], ["A", b, d]),
        "D scores best overall, by the delay in connecting": higher(measured, "delay_percent", [d], ["A", b, c]),
        "D has the least loss": lower(measured, "loss_sum_kw", [d], ["A", b, c]),
    }
    claims |= {f"As published: {claim}": checks for claim, checks in as_published.items()}
    return [Finding(claim, checks) for claim, checks in claims.items()]


STUDY = Study(
    scenario="two-stage",
    cases={
        "A": {"policy.allocator": "unlimited", "policy.scheduler": "immediate"},
        **{case: _TWO_STAGES | {"policy.objective": aim} for case, aim in _AIMS.items()},
        "D-stay": _TWO_STAGES | {"policy.objective": "both", "policy.driver": "stay"},
        **{f"{case}-paper": _AS_PUBLISHED | {"policy.objective": aim} for case, aim in _AIMS.items()},
    },
    vary={"tariff.prices": ["tou", "rtp"], "fleet.size": [496, 992]},
    figures={
        "loss_sum_kw": Figure("Loss, kW summed", ",.0f", lambda run: run.grid.loss_kw.sum(skipna=False)),
        "pli_percent": Figure("PLI, %", ".2f", summary("pli", 100)),
        "step_min_vm_pu": Figure("Lowest step, pu", ".4f", lambda run: run.grid.min_vm_pu.min(skipna=False)),
        "instant_min_vm_pu": Figure("Lowest instant, pu", ".4f", summary("min_vm_pu")),
        "mean_vdi_percent": Figure("VDI, %", ".2f", lambda run: 100 * (1 - run.grid.min_vm_pu).mean(skipna=False)),
        "cost": Figure("Cost", ",.0f", summary("cost")),
        "cci_percent": Figure("CCI, %", ".2f", summary("cci", 100)),
        "mean_wait_h": Figure("Mean wait, h", ".2f", summary("mean_wait_h")),
        "mean_delay_h": Figure("Mean delay in connecting, h", ".2f", lambda run: run.sessions.delay_h.mean()),
        "wti_percent": Figure("WTI, %", ".2f", summary("wti", 100)),
        "overall_percent": Figure("Satisfaction, %", ".2f", _overall_percent),
        "delay_percent": Figure("Satisfaction by delay, %", ".2f", _overall_by_delay_percent),
        "energy_kwh": Figure("Energy, kWh", ",.0f", summary("energy_kwh")),
        "sessions_short": Figure("Sessions short", ".1f", summary("sessions_short")),
    },
    findings=_findings,
    curves=(LOAD, LOSS, VOLTAGE, COST),
    bars=("cost", "mean_wait_h", "overall_percent"),
)
