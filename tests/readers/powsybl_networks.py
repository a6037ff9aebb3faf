"""Small pypowsybl networks: the shipped six buses, with one kind of element added by each function."""

from pathlib import Path

import pandas as pd
import pypowsybl

FORMATS = Path(__file__).parents[1] / "data" / "formats"


def grid(*additions):
    network = pypowsybl.network.load(FORMATS / "grid.xiidm")
    for add in additions:
        add(network)
    return network


def at(number, side=""):
    return {f"voltage_level{side}_id": f"level {number}", f"bus{side}_id": f"bus {number}"}


def frame(key, **columns):
    return pd.DataFrame(columns if any(isinstance(own, list) for own in columns.values()) else [columns]).pipe(
        lambda rows: rows.set_axis(pd.Index([key] * len(rows), name="id"))
    )


def limits(network, *rows):
    """Each row has an element, a side, a type, a value and a duration."""
    table = pd.DataFrame(rows, columns=["element_id", "side", "type", "value", "acceptable_duration"])
    network.create_loading_limits(table.assign(name=table.acceptable_duration.astype(str)).set_index("element_id"))


def ratio_taps(network, key="transformer", **side):
    """They change the impedance and the magnetising shunt too."""
    changer = frame(key, tap=0, low_tap=-1, oltc=True, regulating=True, target_v=20.0, target_deadband=0.5, **side)
    changes = {part: [-4.0, 0.0, 6.0] for part in "rxgb"}
    network.create_ratio_tap_changers(changer.assign(regulated_side="TWO"), frame(key, rho=[0.96, 1, 1.03], **changes))


def magnetising(network):
    network.update_2_windings_transformers(id="transformer", g=2e-4, b=-9e-4)


def phase_shifter(network):
    impedance = {"r": 0.05, "x": 2.0, "g": 0.0, "b": 0.0, "rated_u1": 110.0, "rated_u2": 20.6}
    network.create_2_windings_transformers(id="shifter", **impedance, **at(3, 1), **at(4, 2))
    changer = frame("shifter", tap=2, low_tap=0, regulation_mode="CURRENT_LIMITER", regulating=False)
    steps = frame("shifter", alpha=[-1.0, 0.2, 3.0], rho=[1.0, 1.0, 1.01], r=0.0, x=[3.0, 0.0, 9.0], g=0.0, b=0.0)
    network.create_phase_tap_changers(changer, steps)


def three_windings(network):
    network.create_voltage_levels(id="level 7", substation_id="station 3", topology_kind="BUS_BREAKER", nominal_v=10.0)
    network.create_buses(id="bus 7", voltage_level_id="level 7")
    network.create_loads(id="load 7", p0=3.0, q0=1.0, **at(7))
    windings = {}
    for side, bus, kv, x in ((1, 3, 112.0, 20.0), (2, 4, 21.0, 9.0), (3, 7, 10.5, 30.0)):
        windings |= at(bus, side) | {f"rated_u{side}": kv, f"r{side}": 0.5, f"x{side}": x, f"rated_s{side}": 30.0}
        windings |= {f"g{side}": 1e-6 * (side == 1), f"b{side}": -8e-6 * (side == 1)}
    network.create_3_windings_transformers(id="three", rated_u0=110.0, **windings)
    ratio_taps(network, "three", side="TWO")


def boundaries(network):
    line = {"r": 1.0, "x": 5.0, "g": 1e-6, "b": 2e-4}
    network.create_boundary_lines(id="abroad", p0=6.0, q0=2.0, **line, **at(2))
    network.create_boundary_lines(id="half 1", p0=0.0, q0=0.0, pairing_key="X", **line, **at(1))
    network.create_boundary_lines(id="half 3", p0=0.0, q0=0.0, pairing_key="X", **line | {"b": 5e-5}, **at(3))
    network.create_tie_lines(id="tie", boundary_line1_id="half 1", boundary_line2_id="half 3")
    limits(network, ("abroad", "NONE", "CURRENT", 400.0, -1), ("half 3", "NONE", "CURRENT", 500.0, -1))


def _hvdc(network, key, stations, mode):
    ends = {"converter_station1_id": stations[0], "converter_station2_id": stations[1]}
    network.create_hvdc_lines(id=key, r=1.5, nominal_v=100.0, max_p=30.0, target_p=9.0, converters_mode=mode, **ends)


def vsc(network):
    for number in (1, 3):
        control = {"voltage_regulator_on": number == 3, "target_v": 110.0, "target_q": 2.0}
        network.create_vsc_converter_stations(id=f"vsc {number}", loss_factor=0.2 * number, **control, **at(number))
        network.create_minmax_reactive_limits(id=f"vsc {number}", min_q=-8.0, max_q=8.0)
    _hvdc(network, "vsc line", ("vsc 3", "vsc 1"), "SIDE_1_INVERTER_SIDE_2_RECTIFIER")


def lcc(network):
    for number in (1, 2):
        network.create_lcc_converter_stations(id=f"lcc {number}", loss_factor=1.0, power_factor=0.9, **at(number))
    _hvdc(network, "lcc line", ("lcc 1", "lcc 2"), "SIDE_1_RECTIFIER_SIDE_2_INVERTER")


def compensators(network):
    control = {"regulation_mode": "VOLTAGE", "regulating": True, "target_v": 20.0}
    network.create_static_var_compensators(id="svc", b_min=-0.002, b_max=0.003, **control, **at(5))
    control = {"regulation_mode": "REACTIVE_POWER", "regulating": False, "target_q": 0.7}
    network.create_static_var_compensators(id="idle svc", b_min=-0.01, b_max=0.01, **control, **at(4))
    network.create_batteries(id="battery", min_p=-2.0, max_p=2.0, target_p=-0.5, target_q=0.1, **at(5))


def shunts(network):
    bank = frame("bank", model_type="LINEAR", section_count=0, **at(3))
    network.create_shunt_compensators(bank, frame("bank", g_per_section=1e-7, b_per_section=3e-4, max_section_count=2))
    bank = frame("uneven", model_type="NON_LINEAR", section_count=1, **at(5))
    network.create_shunt_compensators(bank, None, frame("uneven", g=0.0, b=[-0.002, 0.004]))


def curve(network, most=(12.0, 9.0, 2.0)):
    network.create_curve_reactive_limits(frame("unit 2", p=[0.0, 15.0, 25.0], min_q=-5.0, max_q=list(most)))


def open_ends(network):
    for side in (1, 2):
        line = {"r": 3.0, "x": 9.0, "g1": 1e-6, "b1": 3e-4, "g2": 0.0, "b2": 1e-4}
        network.create_lines(id=f"open {side}", **line, **at(1, 1), **at(3, 2))
        network.update_lines(id=f"open {side}", **{f"connected{side}": False})


def unequal_voltages(network):
    network.update_voltage_levels(id="level 2", nominal_v=115.0)


def no_impedance(network):
    network.update_lines(id="line 4-5", r=0.0, x=0.0)
    network.update_lines(id="line 2-3", r=0.0, x=0.0)
    limits(network, ("line 2-3", "ONE", "CURRENT", 900.0, -1))


def node_breaker():
    """Two substations with two lines between them, of which one is open. The far one has two busbars and a coupler."""
    network = pypowsybl.network.create_empty("breakers")
    for level in "AB":
        network.create_substations(id=f"station {level}")
        voltages = {"nominal_v": 110.0, "low_voltage_limit": 100.0, "high_voltage_limit": 120.0}
        network.create_voltage_levels(
            id=level, substation_id=f"station {level}", topology_kind="NODE_BREAKER", **voltages
        )
    network.create_busbar_sections(id=["A bar", "B bar", "B spare"], voltage_level_id=["A", "B", "B"], node=[0, 0, 9])
    for key, level, bar, node, is_open in (
        *(("unit", "A", 0, 1, False), ("one A", "A", 0, 2, False), ("two A", "A", 0, 3, True)),
        *(("load", "B", 0, 1, False), ("one B", "B", 0, 2, False), ("two B", "B", 9, 3, True)),
        ("coupler", "B", 0, 9, False),
    ):
        place = {"voltage_level_id": level, "node1": bar, "node2": node}
        network.create_switches(id=f"{key} breaker", kind="BREAKER", open=is_open, retained=True, **place)
    unit = {"min_p": 0.0, "max_p": 90.0, "target_p": 30.0, "target_v": 112.0, "voltage_regulator_on": True}
    network.create_generators(id="unit", voltage_level_id="A", node=1, **unit)
    network.create_loads(id="load", voltage_level_id="B", node=1, p0=30.0, q0=8.0)
    for key, node in (("one", 2), ("two", 3)):
        ends = {"voltage_level1_id": "A", "voltage_level2_id": "B", "node1": node, "node2": node}
        network.create_lines(id=key, r=4.0, x=12.0, g1=0.0, g2=0.0, b1=5e-5, b2=5e-5, **ends)
    return network
