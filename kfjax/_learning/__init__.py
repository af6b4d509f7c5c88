"""Learning: `fit`, with EM and gradient ascent as step rules in one loop.

Start with `fit.py`. It goes to `launch.py`, which picks routes and blocks, and to `schedule.py`,
which takes each start, route and rule in turn. `on_host.py` runs the loop in NumPy and
`on_device.py` in JAX; both call the programs in `evaluation.py`. The default rule is `gradient.py`,
whose likelihood and gradient come from `slopes.py`. A route is the reduced (ARIMA) form of a model,
or else the general kernels.

    parameters/     what is learned, and its coordinates
    optimiser/      the loop and the quasi-Newton descent, which know no model
    em/             the other step rule
    derivatives/    the derivative of a fit in its data
"""
