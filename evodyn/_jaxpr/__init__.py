"""Reading and rewriting traced programs: one interpreter, and its sets of rules."""
