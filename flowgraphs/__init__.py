"""The bundled flowgraphs, which `afdmkit run` finds by name."""
