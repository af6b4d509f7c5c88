"""Seeded random shapes, gaps and ranks, against the dense oracle."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import close, posterior, random_case, random_cov, to_model

import kfjax as kf


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    n=st.integers(1, 5),
    m=st.integers(1, 4),
    length=st.integers(2, 7),
    series=st.sampled_from([35, 3, 1]),
    form=st.sampled_from(["joseph", "sqrt"]),
    before=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_the_smoother_matches_the_oracle(n, m, length, series, form, before, seed):
    rng, cases = np.random.default_rng(seed), []
    while len(cases) < series:
        case = random_case(rng.integers(2**31), n, m, length, gaps=rng.random() * 0.7)
        case["Q"] = random_cov(rng, n, length, rank=rng.integers(n + 1))
        case["R"] = random_cov(rng, m, length, rank=rng.integers(m + 1))
        case["cov"] = random_cov(rng, n, rank=rng.integers(n + 1))
        seen = ~np.isnan(case["y"]).ravel()
        outputs = posterior(case, upto=0, before=before).all_cov[length * n :, length * n :]
        # The oracle inverts this matrix, so it is only as good as its conditioning.
        if np.linalg.eigvalsh(outputs[np.ix_(seen, seen)]).min(initial=1) > 1e-3:
            cases.append(case)
    models = [to_model(case, before=before) for case in cases]
    model = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    y, inputs = (np.stack([case[name] for case in cases]) for name in "yu")
    result = kf.smooth(model, y, inputs=inputs, form=form)
    for i, case in enumerate(cases):
        exact = posterior(case, before=before)
        close(result.log_likelihood[i], exact.log_likelihood)
        close(result.smoothed.mean[i], exact.mean)
        close(result.smoothed.cov[i], exact.cov)
        close(result.lag_one_cov[i], exact.lag_one_cov)
