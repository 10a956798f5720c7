"""Where subsystems live."""
