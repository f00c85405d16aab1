"""The process: its settings, sockets, HTTP protocol, UDP listener and threads."""
