"""Exact arithmetic: delayed rational functions, their text, and their state space."""
