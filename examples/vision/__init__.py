"""Data, corruptions, models and settings for the image example and the benchmarks."""
