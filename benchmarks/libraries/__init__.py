"""One adapter a library.

`prepare(work, data)` returns None if the library does not offer the job, or else
`(run, answer)`: `run()` is timed, and `answer(run())` is an array to compare across libraries:
log-likelihoods, their gradient in A, the first smoothed means, or A after the EM step.
"""

MODULES = {
    "kfjax": "with_kfjax",
    "kfjax, jit(vmap)": "with_kfjax_vmapped",
    "dynamax": "with_dynamax",
    "statsmodels": "with_statsmodels",
    "simdkalman": "with_simdkalman",
    "cuthbert": "with_cuthbert",
}
PEERS = [name for name in MODULES if not name.startswith("kfjax")]
