"""Find the files that a path stands for, and open them."""
