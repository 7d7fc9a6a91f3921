"""The plant files that `unbraid init` offers."""
