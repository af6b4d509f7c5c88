"""Expectation-maximisation.

Start with `e_step.py` and `m_step.py`, which have the equations. `rule.py` makes them a step rule,
`component_em.py` is the rule for a sum of components, and `squarem.py` accelerates either.
"""
