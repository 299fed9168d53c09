# The 1500 K isotherm of L. M. Ghiringhelli, PhD thesis, Amsterdam, 2006, chapter 4, where the
# molecular fluid became a network at 6.25 GPa. That work used Car-Parrinello dynamics and plane
# waves; this is Born-Oppenheimer dynamics in a Gaussian basis. See its cost with `check` first.
format: 1
name: phosphorus-1500K
description: The published 1500 K isotherm. 64 P atoms from 2.2 to 7 GPa, and back to 1 GPa.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.56 g/cm3}
engine: {name: pyscf, xc: blyp}
dynamics: {timestep: 2 fs, melt: 5 ps, equilibration: 1 ps, production: 4 ps}
ladders:
  - name: compress
    temperature: 1500 K
    pressure: {from: 2.2 GPa, to: 7 GPa, step: 0.4 GPa}
  - name: release
    after: compress
    pressure: {from: 6.5 GPa, to: 1 GPa, step: 0.5 GPa}
