"""Born-Oppenheimer dynamics on periodic, Γ-point DFT built from PySCF."""
