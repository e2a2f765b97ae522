"""Styles, and the plots that need only tables. Importing a module here imports matplotlib."""
