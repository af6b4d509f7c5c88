"""Runs a kernel over a batch of series.

Start with `transforms`: its `run` is the one way into a kernel, under any of JAX's transforms.
`routes` then chooses the precision and any shortcut, `tiles` moves the series to the last axis, and
`native` compiles a CPU's tile as one function. A direct call is first cut into `blocks` of rounded
`sizes`, which run on `threads` and fit in `memory`.
"""
