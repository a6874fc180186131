"""Physical quantities: what each is called, what it can be, and how it follows from others."""
