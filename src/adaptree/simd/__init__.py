"""Compiling kernels, and explicit vector arithmetic for them."""
