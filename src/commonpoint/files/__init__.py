"""Reading arrays and problems from files, and writing results safely."""
