"""The report's pictures, as PNG."""
