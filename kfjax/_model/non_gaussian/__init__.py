"""Turns a model of counts or with Student's t noise into a Gaussian one.

Start with `laplace`, which lowering calls. `sites` improves on it where the mode would mislead, and
`predictive` turns a normal signal back into the law of the outputs.
"""
