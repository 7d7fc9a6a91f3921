"""Margins and time responses of closed loops. Internal: use `unbraid`."""
