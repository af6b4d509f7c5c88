"""What to ask of a model or a fit: its parts, its errors, and how well it holds.

Start with `summary.py`, which calls `standard_errors.py`, `criteria.py` and `diagnostics.py`. The
first rests on `curvature.py` and `boundaries.py`, and the last on `residual_tests.py`.
`decomposition.py` and `disturbances.py` read the smoother, and `prediction.py` reads it at new
times. The kernels of all are in `kernels.py`.
"""
