"""Counts and Student's t. Start with `families`, which has their densities.

`mode` finds the signal's posterior mode, for the Laplace step in `_model/non_gaussian`. `filters`
has the filters, which see no later data, and `scale_mixture` the integral for one t reading.
"""
