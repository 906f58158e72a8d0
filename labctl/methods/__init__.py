"""Each analysis joined to the application: its automatic form, its command and its figures."""
