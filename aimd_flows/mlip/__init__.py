"""Machine-learned interatomic potentials: training sets, fitting and uncertainty."""
