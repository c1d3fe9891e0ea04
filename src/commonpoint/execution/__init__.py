"""Asking every member a question, in this process or on a cluster."""
