"""What every result shares to show itself: formulas, the grid of plots, notebooks, and the status line."""
