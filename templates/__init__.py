"""Jinja2 templates of the generated files: layout only, no arithmetic."""
