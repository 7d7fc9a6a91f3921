"""The models of many runs at once, in floating point."""
