"""Small PyPSA networks. Each function in FEATURES adds one thing to `market`, and changes its least cost."""

import logging

import numpy as np
import pandas as pd

from instances.readers.pypsa_parts.loading import quiet_pypsa

logging.getLogger("linopy").setLevel(logging.ERROR)
NAN = np.nan


def empty(periods=4, hours=3):
    with quiet_pypsa() as pypsa:
        network = pypsa.Network()
    network.set_snapshots(pd.date_range("2025-03-01", periods=periods, freq=f"{hours}h"))
    network.snapshot_weightings.loc[:, :] = float(hours)
    return network


def market():
    """One bus, so that PyPSA's linear model is exact."""
    n = empty()
    n.add("Bus", "a")
    n.add("Generator", "grid", bus="a", control="Slack", p_nom=200, marginal_cost=[90, 20, 70, 35], carrier="mix")
    n.add("Load", "town", bus="a", p_set=[60, 30, 80, 50])
    return n


def uneven(n):
    n.snapshot_weightings["objective"] = [2.0, 5.0, 1.0, 4.0]
    n.snapshot_weightings["stores"] = [1.0, 4.0, 2.0, 3.0]
    n.snapshot_weightings["generators"] = [3.0, 1.0, 2.0, 6.0]


def plant(n, name="plant", **fields):
    n.add("Generator", name, **{"bus": "a", "p_nom": 50, "marginal_cost": 45} | fields)


def battery(n, name="battery", **fields):
    sizes = {"p_nom": 10, "max_hours": 4, "efficiency_store": 0.9, "efficiency_dispatch": 0.8}
    n.add("StorageUnit", name, **{"bus": "a"} | sizes | fields)


def generators(n):
    uneven(n)
    plant(n, "wind", marginal_cost=0, p_max_pu=[0.2, 0.9, 0.1, 0.4], carrier="onwind")
    plant(n, "in kW", sign=1e-3, p_nom=9000, marginal_cost=0.05, e_sum_max=30000)
    plant(n, "consumer", sign=-1, p_nom=10, marginal_cost=-40, p_min_pu=0.1)
    plant(n, "must run", p_nom=10, marginal_cost=100, e_sum_min=25, p_set=[NAN, 2, NAN, NAN], stand_by_cost=99)
    plant(n, "retired", marginal_cost=1, active=False, p_nom_extendable=True)
    n.add("Load", "roof", bus="a", sign=1, p_set=3)
    n.add("Load", "closed", bus="a", p_set=30, active=False)


def quadratic(n):
    uneven(n)
    plant(n, sign=2, p_nom=25, marginal_cost=30, marginal_cost_quadratic=[1, 2, 3, 1])


def ramps(n):
    plant(n, "even", p_nom=20, ramp_limit_up=0.3, ramp_limit_down=0.3)
    plant(n, "uneven", p_nom=20, ramp_limit_up=[0.1, 0.2, 0.3, NAN], ramp_limit_down=0.5, p_init=4)


def commitment(n):
    uneven(n)
    fees = {"committable": True, "p_min_pu": 0.4, "p_nom": 15, "start_up_cost": 40, "shut_down_cost": 25}
    plant(n, "warm", stand_by_cost=[5, 9, 5, 7], min_up_time=3, up_time_before=1, control="PV", **fees)
    plant(n, "cold", min_down_time=2, up_time_before=0, down_time_before=1, min_up_time=2, **fees)


def committed_ramps(n):
    fees = {"committable": True, "p_min_pu": 0.2, "p_nom": 20, "start_up_cost": 10}
    limits = {"ramp_limit_up": 0.3, "ramp_limit_down": 0.4, "ramp_limit_start_up": 0.5, "ramp_limit_shut_down": 0.6}
    plant(n, "running", p_init=8, **fees, **limits)
    plant(n, "starting", up_time_before=0, ramp_limit_up=0.25, ramp_limit_start_up=0.4, **fees)


def storage(n):
    battery(n, state_of_charge_initial=30, standing_loss=0.02, marginal_cost=2, p_max_pu=[1, 1, 0.5, 1])
    battery(n, "cyclic", cyclic_state_of_charge=True, state_of_charge_initial=5, standing_loss=0.01)


def reservoir(n):
    uneven(n)
    water = {"inflow": [2, 25, 0, -1], "spill_cost": 3, "marginal_cost_storage": 0.2, "marginal_cost": [1, 2, 1, 3]}
    battery(n, "dam", p_min_pu=0, efficiency_store=0, cyclic_state_of_charge=True, standing_loss=0.01, **water)
    battery(n, "pumped", sign=2, p_nom=4, inflow=1, state_of_charge_set=[NAN, NAN, 5, NAN])


def storage_setpoints(n):
    battery(n, "held", state_of_charge_initial=20, p_set=[2, NAN, NAN, NAN], p_store_set=[NAN, 1, 0, NAN])
    battery(n, "other", state_of_charge_initial=20, p_dispatch_set=[0, NAN, 3, NAN], q_set=[1, 2, 0, 1])


def stores(n):
    uneven(n)
    levels = {"e_min_pu": [0.3, 0, 0.2, 0.1], "e_max_pu": [1, 0.7, 1, 1]}
    n.add("Store", "tank", bus="a", e_nom=40, e_initial=25, standing_loss=0.03, marginal_cost=4, **levels)
    n.add("Store", "loop", bus="a", e_nom=20, e_cyclic=True, marginal_cost_storage=0.5, e_set=[NAN, 15, NAN, NAN])


def links(n):
    n.add("Bus", "b")
    plant(n, "far", bus="b", marginal_cost=40)
    n.add("Load", "village", bus="b", p_set=12)
    n.add("Link", "cable", bus0="b", bus1="a", p_nom=10, p_min_pu=-1, efficiency=0.95, marginal_cost=1)
    n.add("Link", "far", bus0="b", bus1="a", p_nom=9, p_max_pu=[1, 1, 0.3, 1], ramp_limit_up=0.2)


def sectors(n):
    n.add("Bus", ["gas", "heat"], carrier=["gas", "heat"])
    plant(n, "well", bus="gas", p_nom=300, marginal_cost=22)
    n.add("Load", "homes", bus="heat", p_set=[20, 25, 15, 18])
    both = {"bus1": "a", "bus2": "heat", "efficiency": 0.4, "efficiency2": 0.45}
    n.add("Link", "chp", bus0="gas", p_nom=40, committable=True, p_min_pu=0.5, start_up_cost=30, **both)
    n.add("Link", "pump", bus0="a", bus1="heat", p_nom=10, efficiency=[3, 2.5, 3.5, 3])
    n.add("Process", "boiler", bus0="gas", bus1="heat", rate0=-1.1, rate1=1, p_nom=6, marginal_cost=1)


def caps(n):
    uneven(n)
    n.add("Carrier", ["coal", "mix", "peat"], co2_emissions=[0.34, 0.1, 0.2])
    plant(n, "coal", marginal_cost=10, carrier="coal", efficiency=[0.4, 0.35, 0.4, 0.3])
    plant(n, "waste", marginal_cost=5, carrier="waste", p_nom=10)
    n.add("Store", "heap", bus="a", e_nom=50, e_initial=40, carrier="peat")
    n.add("GlobalConstraint", "co2", sense="<=", constant=150)
    n.add("GlobalConstraint", "bins", type="operational_limit", carrier_attribute="waste", sense="==", constant=44)


def scenarios(n):
    links(n)
    battery(n, cyclic_state_of_charge=True)
    n.remove("Link", "far")
    n.set_scenarios({"calm": 0.3, "dear": 0.7})
    n.generators.loc[("dear", "far"), "marginal_cost"] = 60
    n.links.loc[("calm", "cable"), "p_nom"] = 4
    n.loads_t.p_set.loc[:, ("calm", "town")] = [20, 30, 40, 50]


# PyPSA takes a second to state a model, so features share a network.
FEATURES = {
    "generators": [generators],
    "commitment": [ramps, commitment, committed_ramps],
    "storage": [storage, storage_setpoints],
    "reservoirs": [reservoir, stores, quadratic],
    "links": [links, sectors, caps],
    "scenarios": [scenarios],
}


def grid():
    """Two islands with losses, and every kind of branch and device that PyPSA's power flow knows."""
    n = empty(periods=2)
    limits = {"v_mag_pu_min": 0.94, "v_mag_pu_max": 1.06}
    n.add("Bus", ["a", "b", "c"], v_nom=110, x=[7.0, 7.2, 7.4], y=50.0, **limits)
    n.add("Bus", ["d", "e", "f", "g"], v_nom=20, **limits)
    n.add("Line", "1", bus0="a", bus1="b", type="243-AL1/39-ST1A 110.0", length=30, num_parallel=2, s_nom=150)
    n.add("Line", "2", bus0="b", bus1="c", r=3, x=9, g=2e-6, b=8e-5, s_nom=90, s_max_pu=0.7, v_ang_max=20)
    n.add("Line", "3", bus0="a", bus1="c", r=1, x=1, s_nom=90, active=False)
    n.add("Line", "4", bus0="f", bus1="g", r=0.5, x=0.7, s_nom=np.inf)
    n.add("Transformer", "1", bus0="b", bus1="d", type="40 MVA 110/20 kV", tap_position=2, num_parallel=2)
    own = {"r": 0.005, "x": 0.1, "g": 0.002, "b": -0.01, "s_nom": 30, "tap_ratio": 1.03}
    n.add("Transformer", "low tap", bus0="c", bus1="e", tap_side=1, phase_shift=3, **own)
    n.add("Transformer", "pi", bus0="c", bus1="e", model="pi", **own)
    n.add("ShuntImpedance", "bank", bus="d", g=1e-4, b=5e-3)
    n.add("ShuntImpedance", "off", bus="d", b=0.1, active=False)
    n.add("Generator", "old", bus="c", control="Slack", active=False)
    n.add("Generator", "grid", bus="a", control="Slack", p_nom=200, marginal_cost=[30, 80])
    n.add("Generator", "plant", bus="e", control="PV", p_nom=15, marginal_cost=50)
    n.add("Generator", "sun", bus="d", sign=1e-3, p_nom=8000, p_max_pu=[1, 0.2], q_set=500, carrier="solar")
    n.add("Generator", "diesel", bus="g", p_nom=10, marginal_cost=120)
    n.add("Load", ["d", "e", "g"], bus=["d", "e", "g"], p_set=[20, 18, 5], q_set=[6, 4, 1])
    n.add("Link", "spare", bus0="d", bus1="f", p_nom=99, p_set=5, active=False)
    n.add("Link", "tie", bus0="d", bus1="f", p_nom=3, efficiency=0.97)
    n.add("Link", "other tie", bus0="e", bus1="f", p_nom=1, efficiency=[0.9, 0.8])
    battery(n, bus="c", cyclic_state_of_charge=True, q_set=[1, -1])
    n.add("Store", "tank", bus="b", e_nom=6, q_set=0.5)
    return n
