"""Closed loops: margins, scenarios, studies and rigs. Internal: use `unbraid`."""
