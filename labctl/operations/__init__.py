"""What `labctl.Lab` and the commands do."""
