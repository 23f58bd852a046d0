"""Every figure in the docs. Run them all with `make bench`."""
