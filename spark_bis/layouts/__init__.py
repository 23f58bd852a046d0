"""Our own stored layouts: their manifest, and how they are written and read."""
