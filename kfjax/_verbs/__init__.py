"""The verbs: the public functions that take a model, such as `filter`, `smooth` and `forecast`.

Start with `inference`, which has the simplest. Every verb goes through `call`, which checks it, and
`execution`, which lowers the model and runs the verb on blocks of series. `online` has the steps
that a user takes one at a time, and `stream` makes them cheap.
"""
