"""Which parts of a log serve as proxies, and the log laid out by those roles."""
