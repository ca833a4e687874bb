# For conda and Windows: `conda env create`, `conda activate alignlib`, then `alignlib reproduce`.
name: alignlib
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint requirements.lock
      - --editable .[lab,validate,publish]
