"""The columns of pandapower's tables: those that are honoured, those that need not be, and those that are refused."""

_TAP = "tap_side tap_neutral tap_min tap_max tap_step_percent tap_step_degree tap_pos tap_changer_type"
_TABLE = "id_characteristic_table tap_dependency_table tap_phase_shifter"
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
"""One of these in service makes the net three-phase."""

ELEMENTS = {
    "bus": "vn_kv",
    "ext_grid": "vm_pu va_degree",
    "gen": "vm_pu p_mw scaling",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel df",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel df",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent vk_lv_percent",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu sn_mva",
    "switch": "",
    "shunt": "p_mw q_mvar step",
    "load": "p_mw q_mvar scaling const_z_p_percent const_z_q_percent const_i_p_percent const_i_q_percent",
    "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
    "sgen": "p_mw q_mvar scaling",
    "storage": "p_mw q_mvar scaling",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    **dict.fromkeys(ASYMMETRIC, "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"),
}
"""The tables that are modelled, and the columns of each that are honoured and must hold a number."""
HONOURED = dict.fromkeys(ELEMENTS, "bus") | {
    "gen": "bus slack min_q_mvar max_q_mvar",
    "line": "from_bus to_bus max_i_ka alpha temperature_degree_celsius",
    "trafo": f"hv_bus lv_bus {_TAP} {_TAP.replace('tap_', 'tap2_')} {_TABLE} leakage_resistance_ratio_hv "
    "leakage_reactance_ratio_hv",
    "trafo3w": "hv_bus mv_bus lv_bus vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent shift_mv_degree "
    f"shift_lv_degree tap_at_star_point loss_side {_TAP} {_TABLE}",
    "impedance": "from_bus to_bus gf_pu bf_pu gt_pu bt_pu",
    "switch": "bus element et closed z_ohm",
    "storage": "bus soc_percent min_e_mwh max_e_mwh",
    "shunt": "bus vn_kv id_characteristic_table step_dependency_table",
}
"""The others that are honoured, besides `name` and `in_service`."""
HARMLESS = {
    "labels": "type zone geo coords std_type description",
    "the scenario sets the limits": "min_vm_pu max_vm_pu max_loading_percent in_ka",
    "for an optimal power flow, or a controller": "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar max_step",
    "for a distributed slack, which is refused": "slack_weight",
    "a nameplate, which no power flow reads": "sn_mva sn_a_mva sn_b_mva sn_c_mva",
    "for short circuits": "s_sc_max_mva s_sc_min_mva rx_max rx_min vn_kv xdss_pu rdss_ohm cos_phi pg_percent k rx "
    "power_station_trafo power_station_unit oltc pt_percent endtemp_degree current_source generator_type lrc_pu "
    "max_ik_ka kappa cos_phi_n efficiency_n_percent",
    "of the zero sequence, absent when balanced": "r0x0_max x0x_max r0x0_min x0x_min r0_ohm_per_km x0_ohm_per_km "
    "c0_nf_per_km g0_us_per_km vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vector_group xn_ohm "
    "vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent rft0_pu xft0_pu "
    "rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    "for the option tdpf, which is refused": "tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m "
    "air_temperature_degree_celsius reference_temperature_degree_celsius solar_radiation_w_per_sq_m "
    "solar_absorptivity emissivity r_theta_kelvin_per_mw mc_joule_per_m_k",
    "for a curve that limits no constant power": "id_q_capability_characteristic curve_style",
}
"""In any table where they are not honoured, by the reason."""
ZERO_SEQUENCE = {
    "ext_grid": "s_sc_max_mva rx_max r0x0_max x0x_max",
    "line": "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km",
    "trafo": "vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial",
}
"""What a three-phase net needs as well."""
BALANCED_ONLY = ("gen", "trafo3w", "impedance", "shunt", "motor", "storage", "ward", "controller")
REFUSED = {
    "tap_dependent_impedance": (("trafo", "trafo3w"), "use tap_dependency_table"),
    "reactive_capability_curve": (("gen",), "give min_q_mvar and max_q_mvar in its place"),
}
"""Where they are true: the tables, and the fix."""
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
"""The table of a switch's element, by its `et`."""
