"""`pregel`, and the code that runs the functions which a user gives to it."""
