"""What is achievable, and controllers that achieve it."""
