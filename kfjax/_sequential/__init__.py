"""Other filters and their tools. Start at `fading.py`, a short example of such a verb.

    other recursions    fading, constant_gain, information, fixed_lag
    unknown models      adaptive, banks and regression, each with its kernel in a file beside it
    before any data     steady, planning
    besides             continuous (models in continuous time), detection (alarms)

The terms A, B, b, Q, C, D, d and R are those of `System` in `_kernels/system.py`. The state's mean
a and covariance P, and the innovation v and its variance F, are those of `filtering/equations.py`.
"""
