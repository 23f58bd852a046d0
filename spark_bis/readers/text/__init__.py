"""Parse text into fields on Spark, and check every row."""
