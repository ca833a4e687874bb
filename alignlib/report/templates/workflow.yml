# Reruns the notebooks on every push, and fails unless they make the results that are committed.
name: Validate the study

on: [push, pull_request, workflow_dispatch]

permissions:
  contents: read

jobs:
  validate:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    env:
      # alignlib is not on PyPI, and must be the version that made the results. To take it from another
      # place, set the repository variable ALIGNLIB_SOURCE to a wheel's path or URL, or to git+URL@COMMIT.
      SOURCE: {{ "${{" }} vars.ALIGNLIB_SOURCE || '{{ source | replace("'", "%27") }}' {{ "}}" }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "{{ python }}"
      - name: Install alignlib, and the packages of its extra "validate"
        run: python -m pip install "$SOURCE" nbval pytest
      - run: alignlib validate
