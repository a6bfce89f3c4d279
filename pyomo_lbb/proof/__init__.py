"""Certificates and their check. Nothing here imports an engine or the derived structure."""
