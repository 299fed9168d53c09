# A positive control for the search. T. Tsuchiya, PhD thesis, Osaka, 2000, found that this pair
# model of quartz-type GeO2 collapses between 7 and 7.4 GPa, about 8 ps after the step, and stays
# collapsed on release. Needs the lammps extra.
format: 1
name: geo2-quartz
description: Classical. A search for the collapse of quartz-type GeO2 at 300 K, with 576 atoms.
structure: {builder: geo2-quartz, atoms: 576}
engine: {name: lammps, potential: geo2, cell: flexible}
dynamics: {timestep: 2 fs, equilibration: 6 ps, production: 10 ps}
ladders:
  - name: compress
    temperature: 300 K
    pressure: {from: 0 GPa, to: 12 GPa, step: 2 GPa}
    search: {resolution: 0.2 GPa}
