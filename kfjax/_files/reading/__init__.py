"""Reads a file as batches of columns. Start at `source.py`, which all the formats share.

formats       delimited (with encoding), parquet, workbook (with sheets)
the layout    roles, from the headings, any time_parts, and the user's options
the cells     numbers, times, and the numbering of ids; duplicates explains repeated rows
"""
