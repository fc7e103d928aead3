"""Labelled text from CSV files, and a classifier for it, for the text example."""
