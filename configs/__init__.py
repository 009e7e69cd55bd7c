"""The bundled scenarios and their data."""

__all__: list[str] = []
