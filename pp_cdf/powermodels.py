"""PowerModels.jl's data and result dictionaries, and its OPF functions, without Julia."""

from pp_cdf._powermodels.edit import calc_thermal_limits, replicate
from pp_cdf._studies.powermodels import (
    parse_file,
    solve_ac_opf,
    solve_dc_opf,
    solve_mn_opf,
    solve_mn_opf_bf_strg,
    solve_mn_opf_strg,
    solve_opf,
    solve_opf_bf,
    solve_opf_iv,
    solve_ots,
    solve_pf,
    solve_tnep,
)

__all__ = [
    "calc_thermal_limits",
    "parse_file",
    "replicate",
    "solve_ac_opf",
    "solve_dc_opf",
    "solve_mn_opf",
    "solve_mn_opf_bf_strg",
    "solve_mn_opf_strg",
    "solve_opf",
    "solve_opf_bf",
    "solve_opf_iv",
    "solve_ots",
    "solve_pf",
    "solve_tnep",
]
