"""PETSc options for the mixed systems of these elements."""

from typing import Any

_HYBRID = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "finat_glue.HybridizationPC",
}
OPTIONS: dict[str, dict[str, Any]] = {
    # LU, repeated until its corrections are small. The system is indefinite, so MUMPS needs room.
    "conforming": {
        "mat_type": "aij",
        "ksp_type": "richardson",
        "ksp_norm_type": "preconditioned",
        "ksp_rtol": 1e-7,
        "ksp_atol": 0,
        "ksp_max_it": 20,
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 200,
    },
    "hybrid": _HYBRID,
    "hybrid-iterative": {
        **_HYBRID,
        "hybridization_ksp_type": "cg",
        "hybridization_ksp_norm_type": "natural",
        "hybridization_ksp_rtol": 1e-11,
        "hybridization_ksp_atol": 0,
        "hybridization_ksp_max_it": 2000,
        "hybridization_pc_type": "python",
        "hybridization_pc_python_type": "finat_glue.TwoLevelPC",
    },
}


def solver_options(name: str) -> dict[str, Any]:
    """Return a new dictionary of tested `solver_parameters`.

    Parameters
    ----------
    name
        "conforming" factorises the mixed system. "hybrid" condenses it with `HybridizationPC`, and
        factorises that. "hybrid-iterative" takes conjugate gradients with `TwoLevelPC` for it.
    """
    if name not in OPTIONS:
        raise ValueError(
            f"There are options for {', '.join(map(repr, OPTIONS))}, not for {name!r}."
        )
    return dict(OPTIONS[name])
