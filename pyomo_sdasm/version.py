"""The release. It is a module of its own so that every part may import it."""

__version__ = "0.3.0"
