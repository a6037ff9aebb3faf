"""A small network, and a way to apply tables to it that are written in the test."""

from instances.model.instance import Branch, Bus, Cost, Generator, Instance, Load
from instances.readers.origins import Origins
from instances.readers.study import Study, apply_study

NETWORK = Instance(
    name="three buses",
    base_mva=10,
    buses=[
        Bus(id=1, vmin=1, vmax=1, reference=True),
        Bus(id=2, vmin=0.9, vmax=1.1, merged=[20]),
        Bus(id=3, vmin=0.9, vmax=1.1),
    ],
    branches=[Branch(from_bus=1, to_bus=2, r=0.01, x=0.02), Branch(from_bus=2, to_bus=3, r=0.01, x=0.02)],
    generators=[
        Generator(id="gen1", bus=1, pmin_mw=0, pmax_mw=10, qmin_mvar=-5, qmax_mvar=5, cost=Cost(linear=20)),
        Generator(id="sgen 0", bus=3, pmin_mw=2, pmax_mw=2, qmin_mvar=1, qmax_mvar=1),
    ],
    loads=[
        Load(id="load2", bus=2, p_mw=2, q_mvar=1),
        Load(id="a", bus=3, p_mw=1, q_mvar=0.5, name="Dairy"),
        Load(id="b", bus=3, p_mw=3, q_mvar=0),
    ],
)


def study(folder, network=NETWORK, *, period_hours=None, decimal=None, **tables):
    paths = {role: folder / f"{role}.csv" for role in tables}
    for role, content in tables.items():
        paths[role].write_bytes(content if isinstance(content, bytes) else content.encode())
    return with_tables(network, period_hours=period_hours, decimal=decimal, **paths)


def with_tables(network, **sources):
    return apply_study(network, Study.open(**sources), Origins())


def item(instance, key):
    return next(each for each in (*instance.generators, *instance.loads, *instance.storage) if each.id == key)


def noted(instance, text):
    return any(text in note for note in instance.notes)
