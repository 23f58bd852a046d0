"""The code that `clustered` and `refined` share. Start with `fit`. Only `running` uses Spark."""
