"""The loops over time, on plain arrays whose last axis runs over series.

Start with `system`, which has the model's equations and symbols, and then `filtering/equations`.

    kernel, system      what a kernel is, and what it takes
    time_loop, sweeps   the one loop over time; and forward and backward, past a diffuse start
    filtering/          the predict and update steps, the filter and the log-likelihood
    smoothing/          the RTS step and the smoother
    diffuse/            a start of which nothing is known
    derivatives/        the score, and the reverse passes of the filter and the smoother
    shortcuts/          faster ways to the same answers, for special cases
    non_gaussian/       counts and Student's t

A kernel that serves one method alone lives beside that method's function.
"""
