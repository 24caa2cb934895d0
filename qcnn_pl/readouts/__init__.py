"""The algorithms that read a vector out of its state, each in one file."""
