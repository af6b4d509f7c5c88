"""Series held in tables: their time grid, their batches, and the tables of results."""
