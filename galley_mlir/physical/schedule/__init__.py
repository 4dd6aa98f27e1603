"""The choices within one kernel: loop order, protocols, formats and hints."""
