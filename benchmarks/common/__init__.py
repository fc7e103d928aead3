"""What the benchmarks share: tasks, stored results, tables and meters."""
