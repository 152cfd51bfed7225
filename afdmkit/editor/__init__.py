"""The editor behind `afdmkit edit`. It uses the library's public names only."""
