# Environments from conda-forge, made by whichever program the user has. To be sourced.

conda_program() { type -P micromamba || type -P mamba || type -P conda || true; }

# conda_create FOLDER PACKAGE...
conda_create() {
    "$(conda_program)" create --yes --quiet --override-channels --channel conda-forge --prefix "$@"
}

use_conda_environment() {
    export PATH=$1/bin:$PATH
    # Packages in ~/.local would come before the environment's own.
    export PYTHONNOUSERSITE=1
    # PyOP2 does not know GCC under conda's name for it, and would link kernels as programs.
    export OMPI_CC=${OMPI_CC:-gcc} OMPI_CXX=${OMPI_CXX:-g++} OMPI_FC=${OMPI_FC:-gfortran}
    # This Open MPI tries IPv6 too, and complains at every start where that leads nowhere.
    export OMPI_MCA_btl_tcp_disable_family=${OMPI_MCA_btl_tcp_disable_family:-6}
}
