"""What is to be solved: tables, bases, `Problem` and `Solution`."""
