"""The click commands, one module each. Heavy modules are imported only when a command runs."""
