"""The formats of Storm and PRISM."""
