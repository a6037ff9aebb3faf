"""Replays a saved proof without a solver. It imports only the standard library, numpy and scipy.

Copy this folder anywhere, and run `python verify INSTANCE.json PROOF`. Read its files in this order:

    balls        arithmetic with proved error bounds
    forms        sparse linear functions in that arithmetic
    reading      the instance file, and `records`, the proof file
    problem      the variables, rows and cost; `devices` states them, and `implied` makes every limit finite
    network      the branches and buses; `space` puts the two together, for one period or for the horizon
    controls     taps, shunts and switches; `circuit` and `couplings` state what they do to the network
    families     the rows that a certificate may use, with more in `caps` and `monomials`; `layout` gathers some
    lagrangian   the one rule that turns multipliers into a bound, or into new limits
    propagation  the rules that need no multipliers
    facts        nodes and bounds; `lemmas` adds bounds up, over leaves and over periods
    replay       the steps of a proof, and `command`, the command line

Nothing in a proof is believed. It only says which true statement to work out next.
"""
