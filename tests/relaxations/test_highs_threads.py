"""HiGHS keeps one pool of threads for the whole process, so the test needs a process of its own."""

import subprocess
import sys

SOLVE = """
import sbb
result = sbb.solve(sbb.read("A-gen-4"), sbb.Options(relaxation="nfr", backend="highs", tighten="none", node_limit=1))
assert result.bound > 0.5 * result.objective
"""
RUN_WITH = """
import highspy
highs = highspy.Highs()
highs.setOptionValue("output_flag", False)
highs.setOptionValue("threads", 3)
highs.addVar(0, 1)
print(highs.run() == highspy.HighsStatus.kOk)
"""


def test_highs_still_solves_after_the_user_has_sized_its_pool():
    done = subprocess.run([sys.executable, "-c", RUN_WITH + SOLVE], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "True"
