"""Engines, diagnostics, storage and reports. Nothing here knows a particular model."""
