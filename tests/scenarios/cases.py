"""Small instances with scenarios, and the judges of their results."""

import json
from pathlib import Path

import sbb
from instances.readers.json_format import to_document
from sbb.verify.replay import verify
from tests.reference import check_result

WINDY = Path(__file__).with_name("A-windy-4.json")
WINDY_COST = 68624.03


def line(name, fr, to, **more):
    return sbb.Branch(id=name, from_bus=fr, to_bus=to, **{"r": 0.02, "x": 0.06} | more)


def unit(name, bus, price, most=20, **more):
    limits = {"pmin_mw": 0, "pmax_mw": most, "qmin_mvar": -9, "qmax_mvar": 9}
    return sbb.Generator(id=name, bus=bus, cost=sbb.Cost(linear=price), **limits | more)


def triangle(scenarios, **fields):
    """A ring of three buses, and a spur to a fourth. The wind is free, and the town's load is flexible."""
    flexibility = sbb.Flexibility(fee=20, pmin_mw=1, pmax_mw=5)
    usual = {
        "name": "triangle",
        "base_mva": 10,
        "periods": 2,
        "buses": [sbb.Bus(id=k, vmin=0.9, vmax=1.05, reference=k == 1) for k in (1, 2, 3, 4)],
        "branches": [line("a", 1, 2), line("b", 2, 3), line("c", 1, 3), line("spur", 3, 4)],
        "generators": [unit("grid", 1, 50), unit("wind", 2, 0, most=[4, 4])],
        "loads": [
            sbb.Load(id="town", bus=3, p_mw=3, q_mvar=0.5, flexibility=flexibility),
            sbb.Load(id="farm", bus=4, p_mw=1, q_mvar=0.1),
        ],
    }
    return sbb.Instance(**usual | fields, scenarios=scenarios)


def weather(name, weight, wind, **more):
    return sbb.Scenario(id=name, weight=weight, generators={"wind": {"pmax_mw": wind}}, **more)


def stormy(**fields):
    """Its states have three different networks."""
    scenarios = [
        weather("early", 0.5, [7, 0]),
        weather("open ring", 0.3, [7, 1], outage=sbb.Outage(branches=["c"])),
        weather("no spur", 0.2, [6, 0], outage=sbb.Outage(branches=["spur"])),
    ]
    return triangle(scenarios, **fields)


def proved(instance, folder, **options):
    """A result that has passed both checks, and whose proof has been replayed."""
    proof, saved = folder / "proof", folder / "result.json"
    result = sbb.solve(instance, sbb.Options(**{"workers": 1, "proof": proof, "savings_time": 0} | options))
    result.save(saved)
    assert sbb.check(instance, saved).faults == []
    assert check_result.faults(to_document(instance), json.loads(saved.read_text())) == []
    with proof.open("rb") as file:
        confirmed = verify(to_document(instance), file).bound
    assert result.bound - 0.03 * (result.objective - result.bound) - 1e-3 <= confirmed <= result.objective + 1e-4
    return result
