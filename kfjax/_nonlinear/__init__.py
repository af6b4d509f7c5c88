"""Models whose terms are functions of the state. Start at `model.py`, which has `NonlinearModel`.

When the model is lowered, `tracing` traces its functions, by way of `user_functions`. At each step
`linearisation` makes linear terms of them, by one of the `approximations`: extended or unscented.
The ordinary kernels do the rest, so `verbs` has only other names for `filter` and `smooth`.
"""
