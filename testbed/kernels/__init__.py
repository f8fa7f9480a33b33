"""What stands behind `testbed.jit`: compiling a kernel, keeping it on disk, and telling the user."""
