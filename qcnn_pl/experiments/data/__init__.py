"""Labelled images, by name or from files."""

from qcnn_pl.experiments.data.dataset import Dataset, load_data, normalised, spread

__all__ = ["Dataset", "load_data", "normalised", "spread"]
