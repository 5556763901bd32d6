"""Fitting many separate series: reading them, fitting them in chunks, storing and reporting the results."""
