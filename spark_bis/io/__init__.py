"""Edge files in, layouts out."""
