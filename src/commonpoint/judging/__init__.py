"""Gathering the evidence on a point, for `acceptance` to judge."""
