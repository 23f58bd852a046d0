"""Plans on Spark: columns, pre-passes, placement, metrics and GraphFrames."""
