"""How a direct call is compiled, and what the user is shown meanwhile.

Start with `program`: it is `jax.jit`, with as much optimisation as a job repays.
"""
