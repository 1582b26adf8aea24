"""Helpers that all layers use: arrays, arguments, messages, points and size limits."""
