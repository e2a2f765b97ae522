"""Our episodes against recorded ones, beside those of the usual methods."""
