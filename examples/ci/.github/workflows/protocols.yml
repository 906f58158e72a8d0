name: protocols
on: [push, pull_request]
jobs:
  simulate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      # Set the repository variable LABCTL_GIT_URL to where you cloned labctl from.
      # The name `labctl` on the public package index is an unrelated project.
      - run: pip install "labctl[test] @ git+${{ vars.LABCTL_GIT_URL }}"
      - run: labctl check incoming --cell cell1
      - run: pytest
