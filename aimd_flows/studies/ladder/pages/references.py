"""The papers to cite for the methods and programs that a text names."""

import re

# By a pattern for the name as the methods write it.
_PAPERS = {
    "Nosé-Hoover chain": "Nosé-Hoover chains: G. J. Martyna, M. L. Klein and M. Tuckerman, "
    "J. Chem. Phys. 97, 2635 (1992).",
    "Martyna-Tobias-Klein": "The barostat: G. J. Martyna, D. J. Tobias and M. L. Klein, "
    "J. Chem. Phys. 101, 4177 (1994).",
    "Bussi|[Ss]tochastic velocity rescaling": "Stochastic velocity rescaling: G. Bussi, "
    "D. Donadio and M. Parrinello, J. Chem. Phys. 126, 014101 (2007).",
    "Car-Parrinello": "Car-Parrinello dynamics: R. Car and M. Parrinello, Phys. Rev. Lett. 55, "
    "2471 (1985).",
    "BLYP functional": "BLYP: A. D. Becke, Phys. Rev. A 38, 3098 (1988); C. Lee, W. Yang and "
    "R. G. Parr, Phys. Rev. B 37, 785 (1988).",
    "BP86 functional": "BP86: A. D. Becke, Phys. Rev. A 38, 3098 (1988); J. P. Perdew, "
    "Phys. Rev. B 33, 8822 (1986).",
    "D3 dispersion": "D3 dispersion: S. Grimme, J. Antony, S. Ehrlich and H. Krieg, "
    "J. Chem. Phys. 132, 154104 (2010).",
    "Becke-Johnson": "Becke-Johnson damping: S. Grimme, S. Ehrlich and L. Goerigk, "
    "J. Comput. Chem. 32, 1456 (2011).",
    "PBE functional": "PBE: J. P. Perdew, K. Burke and M. Ernzerhof, Phys. Rev. Lett. 77, 3865 "
    "(1996).",
    "GTH pseudopotentials": "GTH pseudopotentials: S. Goedecker, M. Teter and J. Hutter, "
    "Phys. Rev. B 54, 1703 (1996); C. Hartwigsen, S. Goedecker and J. Hutter, Phys. Rev. B 58, "
    "3641 (1998); M. Krack, Theor. Chem. Acc. 114, 145 (2005).",
    "molopt": "MOLOPT basis sets: J. VandeVondele and J. Hutter, J. Chem. Phys. 127, 114105 "
    "(2007).",
    "Fermi-Dirac": "DFT at a finite temperature: N. D. Mermin, Phys. Rev. 137, A1441 (1965).",
    "LCBOP": "LCBOP: J. H. Los and A. Fasolino, Phys. Rev. B 68, 024107 (2003).",
    "REBO potential": "REBO: D. W. Brenner et al., J. Phys.: Condens. Matter 14, 783 (2002).",
    "AIREBO potential": "AIREBO: S. J. Stuart, A. B. Tutein and J. A. Harrison, "
    "J. Chem. Phys. 112, 6472 (2000).",
    "Tsuchiya": "The GeO2 potential: T. Tsuchiya, Molecular Dynamics of Pressure-Induced "
    "Structural Transformations and Elastic Stability in Oxide Minerals, thesis, Osaka (2000).",
    "proper orthogonal descriptors": "Proper orthogonal descriptors: N. C. Nguyen and "
    "A. Rohskopf, J. Comput. Phys. 480, 112030 (2023).",
    "atomic cluster expansion": "The atomic cluster expansion: R. Drautz, Phys. Rev. B 99, 014104 "
    "(2019).",
    "ZBL": "The ZBL repulsion: J. F. Ziegler, J. P. Biersack and U. Littmark, The Stopping and "
    "Range of Ions in Solids, Pergamon, New York (1985).",
    "PySCF": "PySCF: Q. Sun et al., J. Chem. Phys. 153, 024109 (2020).",
    "libxc": "Libxc: S. Lehtola, C. Steigemann, M. J. T. Oliveira and M. A. L. Marques, "
    "SoftwareX 7, 1 (2018).",
    "LAMMPS": "LAMMPS: A. P. Thompson et al., Comput. Phys. Commun. 271, 108171 (2022).",
    "ASE": "ASE: A. H. Larsen et al., J. Phys.: Condens. Matter 29, 273002 (2017).",
    "FireWorks": "FireWorks: A. Jain et al., Concurr. Comput. Pract. Exp. 27, 5037 (2015).",
}


def references(text: str) -> list[str]:
    """In the order in which the text first names them."""
    found = ((re.search(rf"\b(?:{name})\b", text), paper) for name, paper in _PAPERS.items())
    return [paper for _, paper in sorted((x.start(), paper) for x, paper in found if x)]
