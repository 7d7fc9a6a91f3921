"""Systems with delays, exact transfer matrices and plant files. Internal: use `unbraid`."""
