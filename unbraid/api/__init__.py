"""The steps of the command line, in Python."""
