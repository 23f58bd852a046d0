"""Steps that several algorithms share. They run on workers, and know no DataFrame."""
