"""Running compiled code on tiles, threads, devices and clusters. There are no statistics here."""
