"""PowerModels.jl's data and result dictionaries, and its OPF functions, without Julia."""

from pp_cdf._studies.powermodels import parse_file, solve_opf, solve_opf_bf

__all__ = ["parse_file", "solve_opf", "solve_opf_bf"]
