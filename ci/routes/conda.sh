# Firedrake on conda-forge's PETSc and SLEPc, without root. Sourced by build-firedrake.

environment=$prefix/env
petsc=$environment
conda_packages=(
    python=3.11 "petsc=${petsc_version%.*}.*=real*" petsc4py slepc slepc4py openmpi mpi4py
    cmake make ninja pip pkg-config
    # Not 15, which miscompiles kernels in a script that does not import finat_glue.
    gcc=14 gxx=14 gfortran=14
    # Gmsh's wheel links to these even where it opens no window.
    libgl libglu xorg-libxcursor xorg-libxft xorg-libxinerama
)

check_system() {
    [[ $scalars == real ]] || refuse "conda-forge has no complex PETSc $petsc_version."
    [[ -e $prefix/done/create_environment || $(conda_program) ]] ||
        refuse "The route through conda-forge needs micromamba, mamba or conda on the PATH."
}

create_environment() {
    rm -rf "$environment"
    conda_create "$environment" "${conda_packages[@]}"
    "${pip[@]}" install cython hatchling
}

# conda-forge's own h5py for MPI does not go with this PETSc.
install_h5py() { HDF5_DIR=$environment compile_h5py; }

build() {
    [[ -e $prefix/done/install_firedrake ]] || announce "on conda-forge's PETSc" "3 minutes"
    use_conda_environment "$environment"
    step "[1/3] Installing PETSc, SLEPc, Open MPI and compilers" create_environment
    step "[2/3] Compiling h5py" install_h5py
    step "[3/3] Compiling Firedrake" install_firedrake
}
