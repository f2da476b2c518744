"""The run folder's tables. docs/reference/results.md describes every column."""

import pyarrow as pa

FORMAT = 1

_FLOAT, _INT, _BOOL, _TEXT = pa.float64(), pa.int64(), pa.bool_(), pa.string()


def _columns(kind: pa.DataType, *names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, kind) for name in names]


_HV_FIGURES = ("hv_min_vm_pu", "hv_max_vm_pu", "hv_max_loading_percent")
_DEPARTURES = [
    *_columns(pa.list_(_TEXT), "unit", "switched"),
    *_columns(pa.list_(_FLOAT), "unit_p_mw", "unit_q_mvar", "unit_available_mw"),
    ("switched_on", pa.list_(_BOOL)),
    ("storage", pa.list_(_TEXT)),
    ("soc_percent", pa.list_(_FLOAT)),
]
_MV_FIGURES = ("mv_min_vm_pu", "mv_max_vm_pu", "mv_max_loading_percent")
_CASES = ("", "_uncontrolled")
_INFEED_POWERS = [f"infeed_{kind}{name}" for name in ("p_mw", "q_mvar") for kind in ("", "baseline_", "min_", "max_")]
_SHIFTS = [("shifted_load", pa.list_(_TEXT)), ("shifted_mwh", pa.list_(_FLOAT))]
_ENERGIES = _columns(_FLOAT, "shed_mwh", "raised_mwh", "redispatch_mwh", "storage_mwh", "losses_mwh")
_BALANCE = _columns(_FLOAT, "redispatch_up_mwh", "redispatch_down_mwh", "demand_change_mwh", "losses_change_mwh")
_ACCOUNTS = _columns(_FLOAT, "curtailed_mwh", "reactive_mvarh", "unserved_mwh")

# `steps` also has `time`, whose type depends on the profiles' clock.
COLUMNS: dict[str, list[tuple[str, pa.DataType]]] = {
    "steps": [
        *_columns(_BOOL, "violated", "violated_uncontrolled", "converged"),
        ("status", _TEXT),
        *_columns(_FLOAT, "violation_s", "time_to_clear_s", *_HV_FIGURES),
        *_columns(_FLOAT, *(f"{name}_uncontrolled" for name in _HV_FIGURES), "curtailed_mw", "cost"),
        *_columns(_INT, "iterations", "linearisations", "dsos_violated", "dsos_inflexible", "unsupplied_buses"),
        ("binding", pa.list_(_TEXT)),
        *_columns(_FLOAT, "vm_error_pu", "loading_error_percent", "measurement_age_s", "region_age_s"),
        *_columns(_FLOAT, "regions_ms", "decision_ms", "grid_ms", "wall_ms", "lateness_ms"),
        ("deadline_missed", _BOOL),
        *_columns(_INT, "timeouts", "frames_dropped", "repeats"),
        ("silent", pa.list_(_TEXT)),
        *_ACCOUNTS,
        *_columns(_INT, "tap_moves", "shunt_moves"),
        ("insecure", _BOOL),
        ("outage_max_loading_percent", _FLOAT),
        *_columns(_INT, "outages_tried", "outages_insecure"),
        ("marginal_payment", _FLOAT),
        *_columns(_FLOAT, "mv_violation_s", "insecure_s", "breach_s", "unsupplied_s"),
        *_columns(_FLOAT, "violation_s_uncontrolled", "insecure_s_uncontrolled"),
        ("insecure_uncontrolled", _BOOL),
        *_ENERGIES,
        *_columns(_FLOAT, *(f"{name}{case}_worst" for case in _CASES for name in _HV_FIGURES)),
        ("outage_max_loading_percent_worst", _FLOAT),
        *_columns(_INT, "outages_tried_worst", "outages_left_out_worst", "unsupplied_buses_worst"),
        *_columns(_FLOAT, "open_violation_s", "unmeasured_s", "unsettled_s"),
        *_columns(_BOOL, "schedule_failed", "mv_violated_uncontrolled"),
        *_BALANCE,
        *_columns(_FLOAT, "balancing_mwh", "curtailed_for_dsos_mwh", "curtailed_for_tso_mwh"),
        ("tolerated", _BOOL),
        *_columns(_FLOAT, "tolerated_s", "outage_max_loading_percent_uncontrolled"),
    ],
    "grid": [
        *_columns(pa.list_(pa.float32()), "vm_pu", "loading_percent"),
        *_columns(pa.list_(pa.float32()), "vm_pu_uncontrolled", "loading_percent_uncontrolled"),
        ("curtailed_mw", _FLOAT),
        *_DEPARTURES,
        *_ACCOUNTS,
        ("cost", _FLOAT),
        ("control", pa.list_(_TEXT)),
        ("control_value", pa.list_(_FLOAT)),
        *_columns(pa.list_(_TEXT), "outages_left_out", "outage", "outage_element"),
        ("outage_value", pa.list_(_FLOAT)),
        ("outage_insecure", pa.list_(_BOOL)),
        *_ENERGIES,
        *_SHIFTS,
        *((f"{name}{case}_worst", pa.list_(pa.float32())) for name in ("vm_pu", "loading_percent") for case in _CASES),
        *_BALANCE,
        ("control_uncontrolled", pa.list_(_TEXT)),
        ("control_value_uncontrolled", pa.list_(_FLOAT)),
        *_columns(pa.list_(_TEXT), "cured", "cure_outage", "cure_party"),
        *_columns(pa.list_(_FLOAT), "cured_over_percent", "cure_p_mw", "cure_q_mvar", "cure_control_value"),
    ],
    "dsos": [
        ("dso", _TEXT),
        *_columns(_BOOL, "has_region", "violated"),
        *_columns(_FLOAT, "p_mw", "q_mvar", "vm_pu", "baseline_p_mw", "baseline_q_mvar"),
        *_columns(_FLOAT, "setpoint_p_mw", "setpoint_q_mvar", "curtailed_mw"),
        *_columns(_FLOAT, *_MV_FIGURES),
        ("trafo", pa.list_(_INT)),
        ("tap_pos", pa.list_(_FLOAT)),
        *_DEPARTURES,
        *_ACCOUNTS,
        ("cost", _FLOAT),
        *_ENERGIES,
        *_SHIFTS,
        *_columns(_FLOAT, "violation_s", *(f"{name}_worst" for name in _MV_FIGURES)),
        *_columns(_FLOAT, "clusters_mw", "clusters_mvar"),
        *_columns(pa.list_(_FLOAT), "infeed_vm_pu", *_INFEED_POWERS),
        ("parent", _TEXT),
        *_BALANCE,
        ("tap_pos_uncontrolled", pa.list_(_FLOAT)),
        ("tolerated", _BOOL),
        ("outages_tried", _INT),
        *_columns(pa.list_(_TEXT), "outages_failed", "outages_left_out"),
    ],
    "settlement": [
        *_columns(_TEXT, "party", "kind"),
        *_columns(_FLOAT, "asked_mwh", "delivered_mwh", "asked_mvarh", "delivered_mvarh", "cost"),
        *_columns(_FLOAT, "marginal_per_mwh", "marginal_per_mvarh", "marginal_payment"),
        ("parent", _TEXT),
        ("paid_below", _FLOAT),
    ],
    "limits": [
        *_columns(_TEXT, "element", "outage"),
        *_columns(_FLOAT, "saving_per_h", "price_per_h"),
        ("dso", _TEXT),
        *_columns(pa.list_(_TEXT), "next_in_line", "party"),
        *_columns(pa.list_(pa.float32()), "relief_per_mw", "relief_per_mvar", "price_per_mwh"),
    ],
    "states": _columns(
        _FLOAT, "from_s", *(name + case for case in _CASES for name in _HV_FIGURES), "outage_max_loading_percent"
    ),
    "spans": [("kind", _TEXT), *_columns(_FLOAT, "from_s", "to_s")],
    "regions": [
        ("dso", _TEXT),
        ("sequence", _INT),
        ("vm_pu", pa.list_(_FLOAT)),
        ("boundary", pa.list_(pa.list_(pa.list_(pa.float32())))),
        ("halfspaces", pa.list_(pa.list_(pa.float32()))),
        ("costs", pa.list_(pa.list_(_FLOAT))),
    ],
    "setpoints": [
        ("target", _TEXT),
        ("sequence", _INT),
        *_columns(_FLOAT, "sent_s", "p_mw", "q_mvar", "vm_pu", "control_value", "batteries_mw"),
        *_columns(_FLOAT, "clusters_mw", "clusters_mvar"),
    ],
    "coupled": [("unit", _TEXT), *_columns(_FLOAT, "p_mw", "q_mvar"), ("answers", _BOOL)],
    "messages": [
        *_columns(_TEXT, "link", "kind", "dso"),
        ("sequence", _INT),
        *_columns(_FLOAT, "sent_s", "arrived_s"),
        ("lost", _BOOL),
    ],
}


def schema(table: str, timezone: str | None) -> pa.Schema:
    time = [("time", pa.timestamp("ms", timezone))] if table == "steps" else []
    return pa.schema([("step", _INT), *time, *COLUMNS[table]])
