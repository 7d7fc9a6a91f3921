"""One controller for a range of measured parameters."""
