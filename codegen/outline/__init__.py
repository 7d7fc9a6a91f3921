"""Arranges a program by the blocks of its design, so that the printed step can be read beside the report."""
