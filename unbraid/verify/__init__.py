"""From a candidate to a design that may be shipped: each step is chosen by trying it."""
