"""The exact algebra that the papers share: rational coefficients, and certified roots."""
