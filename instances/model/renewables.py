"""Which generators are wind and solar units."""

from instances.model.instance import Generator, Instance


def renewables(instance: Instance) -> list[Generator]:
    return [unit for unit in instance.generators if unit.is_renewable(instance.objective)]
