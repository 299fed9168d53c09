"""A non-linear atomic cluster expansion: Drautz, Phys. Rev. B 99, 014104 (2019).

An atom's neighbours are projected on radial functions times spherical harmonics. Learned mixtures
of those projections are multiplied into invariants, channel by channel, as in Darby et al., Phys.
Rev. Lett. 131, 028001 (2023). Sums of the invariants are densities, and the energy is a sum of
embedding functions of them: Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021).
"""
