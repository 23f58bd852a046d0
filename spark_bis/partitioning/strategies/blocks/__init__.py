"""What both fitted strategies share. Only `running` knows Spark."""
