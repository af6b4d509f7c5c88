"""Runs on files."""
