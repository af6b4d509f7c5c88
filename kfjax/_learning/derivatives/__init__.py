"""The derivative of a fit, and the second derivatives that standard errors need too.

Start with `implicit.py`, the implicit function theorem. It takes Hessians by `hessian.py`, and
`peak.py` solves its equation under the constraints, with the inverse in `information.py`.
"""
