"""Instances in the paper's style, drawn on any network.

The same arguments must give the same file on any machine. So every number comes from `random.Random.random`, whose
sequence Python keeps from release to release, and from the four basic operations, which IEEE 754 rounds in one way.
Sums use `math.fsum`, since the built-in one changed in Python 3.12. No solver's output enters an instance.
"""
