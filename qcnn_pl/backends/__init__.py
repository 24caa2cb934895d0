"""Backends answer a layer's three questions: inner products, sampled pixels and gradients."""
