"""The Kalman filter. Start with `equations`, which has the predict step and the update step.

`stepper` reads a system's terms at one time and calls those steps, and `forward` runs it over time
for the filter and for forecasts, as `likelihood` does for the log-likelihood. The steps take a
`state`, a step's `outputs`, and one of the `forms` of a covariance; `guards` keep them right when
an output has no noise.
"""
