"""A run on a file, chunk by chunk, which can be resumed. Start at `Run.go` in `run.py`.

`spill` sorts the rows into chunks on disk, in the folder that `workspace` keeps, and `panels` reads
each back. `output` writes the tables and pictures, and `summary` is what the run returns;
`findings` gives both their words on "auto".
"""
