"""Other tools' protocol formats, one module each."""
