"""What a graph is on Spark: its ids, its ends, and GraphFrames."""
