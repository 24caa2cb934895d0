"""Quantum convolution layers, and the conversion of models."""
