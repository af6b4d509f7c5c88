"""Reverse passes written by hand, which are far cheaper than autodiff of a scan.

Start with `score`, the gradient of the log-likelihood. `filter_pullback` and `smoother_pullback`
give that of any loss on those results, and `pullbacks` says which kernel has which. `gradients` has
what they share, and `wide_prior` keeps their digits where float64 cannot.
"""
