"""Runs a kernel over a batch: layout, tiles, JAX transforms and host threads."""
