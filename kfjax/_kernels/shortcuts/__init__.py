"""Faster ways for special cases."""
