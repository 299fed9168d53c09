# A short Born-Oppenheimer ladder, with pseudopotentials written from the GTH tables.
name: phosphorus-bo
structure: {builder: p4-liquid, atoms: 8, cell: fcc, density: 1.56 g/cm3}
engine: {name: cpmd, method: bo, pseudopotentials: gth}
dynamics: {equilibration: 4 steps, production: 12 steps, levels_interval: 8 steps}
ladders:
  - {temperature: 1500 K, pressure: [2 GPa, 3 GPa, 4 GPa]}
