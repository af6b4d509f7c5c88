"""The smoother. Start with `rts`, which has the Rauch-Tung-Striebel step.

That step needs no inverse because of the recursion in `cumulants`. `backward` runs both over a
filter's record, for `smoother` and for the score. `rts_gain` has the textbook's gain, for very wide
priors, and `rts_square_root` the step on factors, which float32 takes.
"""
