"""The command line. `arguments` has the flags, and `demo` the demonstration. Start at `main.py`,
which passes a command to `_files/verbs.py` and gives the exit code.
"""
