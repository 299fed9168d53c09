"""Born-Oppenheimer dynamics on periodic DFT built from PySCF."""
