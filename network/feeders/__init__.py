"""The bundled feeders and their data. A name goes in, and a `Feeder` comes out."""
