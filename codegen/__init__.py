"""From a controller to C and Python. Internal: use `unbraid`."""
