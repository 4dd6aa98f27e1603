"""The choices within one kernel: loop order, protocols, formats, guards and hints."""
