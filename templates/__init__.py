"""Jinja2 templates of the generated code: layout only, no arithmetic."""
