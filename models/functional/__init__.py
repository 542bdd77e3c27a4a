"""Curves and images: expectile trends, tail factors and 3D principal components."""
