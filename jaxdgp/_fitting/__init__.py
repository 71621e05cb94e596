"""Host code that makes a fit: its options, its start, the driver of its chains, and updates."""
