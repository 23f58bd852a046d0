"""The three ways to run a program: in one task, on resident workers, and by shuffle."""
