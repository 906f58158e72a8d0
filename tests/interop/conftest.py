import os

# These tests need the peers, which only `make interop` installs.
collect_ignore_glob = [] if os.environ.get("LABCTL_INTEROP") else ["test_*.py"]
