"""Tables in files: reading them as people save them, and runs that go chunk by chunk."""
