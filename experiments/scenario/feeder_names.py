"""pandapower's distribution networks that `network.feeder` can name. Nothing heavy is imported here."""

from typing import Any

SIMBENCH = "simbench:"
"""Before the code of a SimBench grid."""
_KERBER = ("landnetz_freileitung_1", "landnetz_freileitung_2", "landnetz_kabel_1", "landnetz_kabel_2", "dorfnetz")
_EXTREME = ("landnetz_freileitung", "landnetz_kabel", "dorfnetz")
_PLAIN = (
    *("mv_oberrhein", "lv_schutterwald", "case33bw", "simple_mv_open_ring_net", "simple_four_bus_system"),
    *("panda_four_load_branch", "four_loads_with_branches_out", "ieee_european_lv_asymmetric"),
    *(f"kb_extrem_{name}{suffix}" for name in _EXTREME for suffix in ("", "_trafo")),
    *(f"kb_extrem_vorstadtnetz_{name}" for name in ("1", "2", "trafo_1", "trafo_2")),
)
NETWORKS: dict[str, tuple[str, dict[str, Any]]] = {
    "cigre_lv": ("create_cigre_network_lv", {}),
    "cigre_mv": ("create_cigre_network_mv", {}),
    "cigre_mv_der": ("create_cigre_network_mv", {"with_der": "all"}),
    **{name: (name, {}) for name in _PLAIN},
    "mv_oberrhein_generation": ("mv_oberrhein", {"scenario": "generation"}),
    **{
        f"kerber_{name}": (f"create_kerber_{name}", {})
        for name in (*_KERBER, "vorstadtnetz_kabel_1", "vorstadtnetz_kabel_2")
    },
    "dickert_lv": ("create_dickert_lv_network", {}),
    **{
        f"synthetic_lv_{name}": ("create_synthetic_voltage_control_lv_network", {"network_class": name})
        for name in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1")
    },
}
"""Each with its function in `pandapower.networks`, and the arguments."""


def network_of(value: str) -> str | None:
    """Our name for a network that is given by that name, or by the name of pandapower's function."""
    spellings = (value, f"create_{value}")
    by_function = (name for name, (function, _) in NETWORKS.items() if function in spellings)
    return value if value in NETWORKS else next(by_function, None)
