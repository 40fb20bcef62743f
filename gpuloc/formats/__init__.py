"""One module a file format. ObsPy objects stop here."""
