"""What is learned: which leaves of a model, for which series, and in which coordinates.

Start with `group.py`, the series that share parameters; `grouping.py` finds the groups of a call.
`coordinates.py` frees a parameter of its constraint, in the units that `scales.py` reads from the
data. A group's parameters make three kinds of vector: all their entries (`flattening.py`), the
distinct learned ones (`entries.py`), and the optimiser's coordinates (`search_space.py`).
"""
