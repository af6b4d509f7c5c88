"""Loops over plain arrays: one predict step and one update step, and what is built on them."""
