"""The optimiser: array code for many groups at once, in NumPy or JAX, that knows no model.

Start with `rule.py`, which says what a step rule is, and then `loop.py`, which runs any rule.
`descent.py` is the default optimiser, made of `line_search.py`, BFGS in `metric.py`, and the test
of a minimum in `probe.py`. `optax_steps.py` takes its place for an optax optimiser.
"""
