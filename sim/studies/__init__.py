"""One loop on many plants."""
