"""Faster ways to the same answers. Each stands alone, and a first reader can skip them all.

    settling        a constant model, once its covariance stands still
    shared_model    many complete series under one model
    trials          the smoother and the score, with covariances found once
    many_outputs    the same, on as many outputs as there are states
    reduced_form    a fit of ARIMA parts, by the recursion in `chandrasekhar`
    differenced     that recursion for a log-likelihood under `jit`
    gls             a fit's regression coefficients, in closed form
    parallel        an associative scan over time, for `parallel=True`

docs/speed.md says what each buys.
"""
