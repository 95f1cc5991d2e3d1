"""The panel of loan histories, and how tables become one."""
