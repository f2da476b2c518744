"""Measures the figures of the docs and the README, and writes each where it stands."""
