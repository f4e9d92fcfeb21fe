"""Adaptive under noise: searches on a Gaussian process, and the answer that it supports."""
