"""From the user's DataFrames and options to what the engine takes."""
