"""The live dashboard.

A `feed` sends a run's news to a `board`, which a `page` of `panels` draws. The board lives on the
scheduler (`mount`) or, failing that, in this process (`standalone`); `site` chooses.
"""
