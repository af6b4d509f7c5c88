"""Saved models: a versioned file format with no pickle. Start at `archive.py`.

`encoding` turns a value into JSON and arrays, if `registry` lists its class. `atomic` writes any
file whole or not at all.
"""
