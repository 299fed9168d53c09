# The 6000 K isotherm of L. M. Ghiringhelli, PhD thesis, Amsterdam, 2006, chapter 9, which found a
# smooth change of coordination and no van der Waals loop. That work used Car-Parrinello dynamics
# and plane waves; this is Born-Oppenheimer dynamics in a Gaussian basis, over the same range of
# density in even steps. See its cost with `check` first.
format: 1
name: carbon-6000K
description: The published 6000 K isotherm. 128 C atoms from 1.73 to 3.99 g/cm3, and back.
structure: {builder: carbon-liquid, atoms: 128, cell: cubic}
engine: {name: pyscf, xc: bp86}
dynamics: {timestep: 0.5 fs, melt: 1 ps, equilibration: 0.5 ps, production: 5 ps}
ladders:
  - name: compress
    temperature: 6000 K
    density: {from: 1.73 g/cm3, to: 3.99 g/cm3, step: 0.226 g/cm3}
  - name: expand
    after: compress
    density: {from: 3.764 g/cm3, to: 1.73 g/cm3, step: 0.226 g/cm3}
