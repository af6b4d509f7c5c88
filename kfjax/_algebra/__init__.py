"""Small-matrix algebra on arrays whose last axis runs over series, which are called lanes.

Start with `products`, which every kernel imports as `la`. `factors` has the factorisations, and
`transitions` the products with a sparse transition matrix. `rounding` tells zero from rounding
error, and `target` says what the code is being compiled for. The rest each solve one equation.
"""
