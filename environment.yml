# conda env create -f environment.yml && conda activate gpuloc
# For a GPU, add cuda12 or cuda13 to the extras in the last line.
name: gpuloc
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - cxx-compiler
  - cmake
  - ninja
  - h5py
  - matplotlib-base
  - numpy>=2
  - obspy
  - pyproj
  - scipy
  - pip
  - pip:
      - .[cluster,das,live,neural,notebook,terrain,waves]
