"""`python -m benchmarks [SECTION ...]` prints the tables of docs/performance.md."""
