"""One thin writer for each language. They take a program, and know no model."""
