"""Saved models: a versioned file format with no pickle."""
