"""Amin et al., Sensors 23, 2925 (2023): Tables 4 to 6 and Figures 8 to 16."""

from evcoord.experiments.store.run_data import RunData

from ..figures import COST, LOAD, LOSS, VOLTAGE, Figure, summary
from ..findings import Finding, higher, lower, within
from ..measured import Measured
from ..study import Study

_TWO_STAGES = {"policy.allocator": "pso", "policy.scheduler": "ga"}
_COORDINATED = ("B", "C", "D")
_LIMIT_PU = 0.9


def _overall_percent(run: RunData) -> float:
    return 100 - summary("cci", 100)(run) - summary("wti", 100)(run)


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
    return [Finding(claim, checks) for claim, checks in claims.items()]


STUDY = Study(
    scenario="two-stage",
    cases={
        "A": {"policy.allocator": "unlimited", "policy.scheduler": "immediate"},
        "B": _TWO_STAGES | {"policy.objective": "wait"},
        "C": _TWO_STAGES | {"policy.objective": "cost"},
        "D": _TWO_STAGES | {"policy.objective": "both"},
        "D-stay": _TWO_STAGES | {"policy.objective": "both", "policy.driver": "stay"},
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
        "wti_percent": Figure("WTI, %", ".2f", summary("wti", 100)),
        "overall_percent": Figure("Satisfaction, %", ".2f", _overall_percent),
        "energy_kwh": Figure("Energy, kWh", ",.0f", summary("energy_kwh")),
        "sessions_short": Figure("Sessions short", ".1f", summary("sessions_short")),
    },
    findings=_findings,
    curves=(LOAD, LOSS, VOLTAGE, COST),
    bars=("cost", "mean_wait_h", "overall_percent"),
)
