"""Models and controllers that change with measured parameters."""
