"""Tables of numbers as text, with whatever title, header and labels they have."""
