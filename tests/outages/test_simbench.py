"""pandapower's own contingency analysis judges a secure dispatch."""

import numpy as np
import pytest

pytest.importorskip("simbench")

from pandapower.contingency import run_contingency

import sbb
from instances.readers.pandapower_net import simbench_net

ANY_POINT = sbb.Options(workers=1, gap=1e6, abs_gap=1e30)


def highest_loading(net, lines, transformers=()):
    cases = {"line": {"index": lines}, "trafo": {"index": transformers}}
    found = run_contingency(net, cases, numba=False, raise_errors=True)
    return max(np.nanmax(found[table]["max_loading_percent"]) for table in cases)  # a line that is out has none


def test_pandapower_finds_no_overload_in_the_secure_dispatch_of_hv_mixed_at_noon():
    net = simbench_net("1-HV-mixed--0-no_sw")
    instance = sbb.read(net, day="2016-07-25", periods=49, controls="none", outages="all")
    secure = sbb.solve(instance, ANY_POINT)
    assert highest_loading(secure.to_pandapower(net), net.line.index, net.trafo.index) < 100.001

    worst = int(secure.security.stated[0].removeprefix("line "))
    insecure = sbb.solve(instance.changed(outages=[]), ANY_POINT)
    assert highest_loading(insecure.to_pandapower(net), [worst]) > 110
