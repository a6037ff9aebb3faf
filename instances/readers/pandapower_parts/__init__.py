"""The parts of the pandapower reader. They import pandapower, so only `pandapower_net` imports them, when used."""
