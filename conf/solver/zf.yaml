# Zero forcing by block diagonalisation.
name: zf
