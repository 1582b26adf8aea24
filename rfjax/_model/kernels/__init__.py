"""Correlation models."""
