"""Labelled images, by name or from files."""

from qcnn_pl.experiments.data.dataset import Dataset, assemble, load_data, normalised, spread

__all__ = ["Dataset", "assemble", "load_data", "normalised", "spread"]
