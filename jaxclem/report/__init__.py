"""One offline HTML page that says what was read, what was found, and what to distrust."""
