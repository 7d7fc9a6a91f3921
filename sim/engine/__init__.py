"""The one time loop, and the machine code that it steps."""
