"""Jobs on packed parts: edges stay in place, and one value travels for each copy of a vertex."""
