"""Running compiled code on tiles of one shape, over threads and devices. No statistics here."""
