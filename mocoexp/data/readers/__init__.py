"""Raw files into a `Scan`: `formats` reads them, and `inference` fills in what they leave out."""
