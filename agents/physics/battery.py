"""How power at the meter becomes energy in the battery."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network.arrays import Floats


@dataclass(frozen=True)
class Circuit:
    """A charger whose efficiency depends on the rate, feeding a constant voltage behind a resistance.

    Hajforoosh et al., Electric Power Systems Research 141 (2016), Eq. 4-9. Their Eq. 8 has a time step under its root,
    so its units do not agree; the current here is that of the circuit itself.
    """

    volts: float
    ohm_at_10_kwh: float
    """A larger battery has more cells in parallel, and so less resistance."""
    c_rates: tuple[float, ...]
    """kW at the meter for each kWh of battery, rising."""
    charger_efficiencies: tuple[float, ...]
    """At those rates; linear between them, and constant beyond."""

    def current_a(self, kw: ArrayLike, battery_kwh: ArrayLike) -> Floats:
        kw, battery_kwh = np.asarray(kw, float), np.asarray(battery_kwh, float)
        watts = 1000 * kw * np.interp(kw / battery_kwh, self.c_rates, self.charger_efficiencies)
        ohm = self.ohm_at_10_kwh * 10 / battery_kwh
        # The root of V I + R I^2 = P, in the form that also holds with no resistance.
        return 2 * watts / (self.volts + np.sqrt(self.volts**2 + 4 * ohm * watts))

    def stored_kw(self, kw: ArrayLike, battery_kwh: ArrayLike) -> Floats:
        return self.volts * self.current_a(kw, battery_kwh) / 1000


def stored_kw(
    kw: ArrayLike,
    efficiency: ArrayLike,
    discharge_efficiency: ArrayLike,
    battery_kwh: ArrayLike,
    circuit: Circuit | None,
) -> Floats:
    """The rate at which the battery fills, negative when it empties. A battery of unknown size has no circuit."""
    kw = np.asarray(kw, float)
    filling_kw = np.maximum(kw, 0.0) * np.asarray(efficiency)
    if circuit is not None:
        filling_kw = np.where(np.isnan(battery_kwh), filling_kw, circuit.stored_kw(np.maximum(kw, 0.0), battery_kwh))
    return filling_kw + np.minimum(kw, 0.0) / np.asarray(discharge_efficiency)
