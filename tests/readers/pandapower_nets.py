"""Small pandapower networks, and the bridge between their results and ours."""

import pandapower as pp

from instances.model.solution import Solution

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def feeder():
    """A transformer, two cables, a load and a controllable plant, with indices that are not positions."""
    net = pp.create_empty_network(sn_mva=5, add_stdtypes=True)
    pp.create_bus(net, 110, index=40, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 3, 20, index=[7, 21, 3], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 40, vm_pu=1.01, min_p_mw=-30, max_p_mw=30, min_q_mvar=-30, max_q_mvar=30)
    pp.create_transformer(net, 40, 7, "25 MVA 110/20 kV", index=5, max_loading_percent=100)
    pp.create_line(net, 7, 21, 3, CABLE, index=8, max_loading_percent=50)
    pp.create_line(net, 21, 3, 2, CABLE, index=2, max_loading_percent=100)
    pp.create_load(net, 21, 2, 0.5, index=4, scaling=0.5)
    limits = {"min_p_mw": 0, "max_p_mw": 9, "min_q_mvar": -1, "max_q_mvar": 1}
    pp.create_sgen(net, 3, 1, index=3, controllable=True, name="Wind farm", **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_poly_cost(net, 3, "sgen", 10, cp2_eur_per_mw2=0.5)
    return net


def every_element():
    net = feeder()
    net.trafo.loc[5, ["tap_pos", "vn_lv_kv", "parallel", "df"]] = [-2, 20.5, 2, 0.9]
    net.line.loc[8, ["parallel", "df", "g_us_per_km"]] = [2, 0.8, 1.5]
    joined, behind, dead, lonely, far = pp.create_buses(net, 5, 20, index=range(50, 55))
    net.bus.loc[dead, "in_service"] = False
    pp.create_switch(net, 21, joined, "b")
    pp.create_switch(net, 3, behind, "b", z_ohm=0.3)
    pp.create_switch(net, 3, lonely, "b", closed=False)
    pp.create_switch(net, 3, pp.create_line(net, 7, 3, 6, CABLE, max_loading_percent=100), "l", closed=False)
    pp.create_switch(net, 40, pp.create_transformer(net, 40, 3, "25 MVA 110/20 kV", tap_pos=3), "t", closed=False)
    pp.create_line(net, 21, joined, 1, CABLE)
    pp.create_line(net, 3, dead, 4, CABLE)
    pp.create_line(net, 7, 3, 4, CABLE, in_service=False)
    pp.create_impedance(net, 3, far, 0.01, 0.03, 10, bf_pu=0.002, bt_pu=0.002)
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 40, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=2, max_loading_percent=80)
    for bus in (joined, behind, dead, lonely, mv, lv):
        pp.create_load(net, bus, 0.4, 0.1)
    pp.create_load(net, 3, 50, in_service=False)
    pp.create_sgen(net, joined, 0.6, -0.1, scaling=0.5)
    pp.create_gen(net, far, 0.5, vm_pu=1.04, scaling=0.8, controllable=False)
    pp.create_shunt(net, 21, -0.2, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 7, 0.1, 0.05, 0.2, 0.03)
    pp.create_xward(net, 7, 0.1, 0.05, 0.2, 0.03, 1.0, 20.0, 1.02)
    pp.create_motor(net, 3, 0.3, 0.85, efficiency_percent=92, loading_percent=80, scaling=0.9)
    pp.create_storage(net, 21, 0.2, 1.0, q_mvar=0.02, scaling=0.5)
    pp.create_asymmetric_load(net, 3, 0.01, 0.02, 0.03, 0.01, 0, 0)
    pp.create_asymmetric_sgen(net, 3, 0.02, 0.02, 0.01, scaling=2)
    return net


def element(key):
    table, index, *_ = key.split()
    return table, int(index)


def solution_of(net, instance):
    """pandapower's results in our ids and signs."""

    def bus(key):
        if isinstance(key, int):
            vm, va = net.res_bus.loc[key, ["vm_pu", "va_degree"]]
        else:
            table, index = element(key)
            vm, va = net[f"res_{table}"].loc[index, ["vm_internal_pu", "va_internal_degree"]]
        return {"id": key, "vm": [vm], "va_deg": [va]}

    def device(item, sign):
        table, index = element(item.id)
        if table.endswith("ward"):  # their results include the shunt and the source
            p, q = (item.p_mw, item.q_mvar) if sign > 0 else (0.0, -source_q(index))
        else:
            p, q = net[f"res_{table}"].loc[index, ["p_mw", "q_mvar"]]
        sign = 1 if table in ("ext_grid", "gen") or table.endswith("sgen") else sign
        return {"id": item.id, "p_mw": [sign * p], "q_mvar": [sign * q]}

    def source_q(index):
        xward, result = net.xward.loc[index], net.res_xward.loc[index]
        drawn_p = result.p_mw - xward.ps_mw - xward.pz_mw * result.vm_pu**2
        drawn_q = result.q_mvar - xward.qs_mvar - xward.qz_mvar * result.vm_pu**2
        return (drawn_p**2 + drawn_q**2) / (result.vm_pu * net.bus.vn_kv[xward.bus]) ** 2 * xward.x_ohm - drawn_q

    return Solution(
        buses=[bus(item.id) for item in instance.buses],
        generators=[device(item, -1) for item in instance.generators],
        loads=[device(item, 1) for item in instance.loads],
    )


def replay(net, solution, period=0):
    """Runs pandapower's power flow at our dispatch."""
    vm = {bus.id: bus.vm[period] for bus in solution.buses}
    for devices, sign in ((solution.generators, -1), (solution.storage, -1), (solution.loads, 1)):
        for device in devices:
            table, index = element(device.id)
            p, q = device.p_mw[period], device.q_mvar[period]
            if table in ("ext_grid", "gen"):
                net[table].loc[index, "vm_pu"] = vm[net[table].bus[index]]
            if table == "gen":
                net.gen.loc[index, ["p_mw", "scaling"]] = [p, 1.0]
            elif table in ("sgen", "load", "storage"):
                own = 1 if table == "sgen" else sign
                net[table].loc[index, ["p_mw", "q_mvar", "scaling"]] = [own * p, own * q, 1.0]
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
