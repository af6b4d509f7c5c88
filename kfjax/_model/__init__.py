"""The kinds of model, and their lowering to the plain arrays that kernels take.

Start with `lowering`, which gives a `problem`. `model` is the `StateSpaceModel` that users write,
from `terms` and `starts`; `builders` are the modules that build one, and `hooks` is what a
ready-made kind may add. Verbs read every kind through `Model`, in `protocol`. `shapes` and `faults`
check a model's shapes and values, and `status` says what became of each series.
"""
