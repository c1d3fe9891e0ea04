"""Users' files: tables, arrays, models and problem files."""
