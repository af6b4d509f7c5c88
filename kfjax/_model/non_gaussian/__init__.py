"""Counts and heavy tails."""
