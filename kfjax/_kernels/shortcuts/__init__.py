"""Faster ways to the same answers. Each stands alone, and a first reader can skip them all.

    settling        a constant model, once its covariance stands still
    shared_model    many complete series under one model
    reduced_form    a fit of ARIMA parts, by the recursion in `chandrasekhar`
    gls             a fit's regression coefficients, in closed form
    parallel        an associative scan over time, for `parallel=True`

docs/speed.md says what each buys.
"""
