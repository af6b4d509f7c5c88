"""Tables in files, which may be larger than memory. Start at `verbs.py`.

`reading/` reads files as people save them, and `running/` takes one through `_tables` in chunks.
"""
