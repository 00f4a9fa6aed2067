"""Network flow with failing nodes, solved through its dual.

    network.py, tuner.py   the public classes
    search.py              `minimize` on a network: Newton's method on each model, or sweeps
    online.py              the same on rows as they arrive, for the tuner
    sweeps.py              the block modes and the baseline, and their stored state
    result.py              the Result that users see, with the bars of error_bars.py
    solver/                solves the dual for given mean uptimes and supplies
    model/                 the graph, where its samples come from, and their tallies

Each line imports only from those below it.
"""
