"""The parts of the language example."""
