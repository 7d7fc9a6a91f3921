"""The generated code in the loop: on the host, in an emulator, and on a board."""
