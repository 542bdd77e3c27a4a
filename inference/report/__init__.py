"""The HTML report and the Jupyter displays."""
