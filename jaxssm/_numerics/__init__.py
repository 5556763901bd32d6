"""Small linear algebra, compiled loops and status codes. Knows no models."""
