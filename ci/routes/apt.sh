# Firedrake on the system's libraries, with PETSc and SLEPc compiled here. Sourced by build-firedrake.

environment=$prefix/venv
petsc=$prefix/petsc
tested_systems="debian 12, debian 13"
# No hypre: Debian 12's passes PETSc's configure and then fails to compile.
system_packages=(
    build-essential gfortran flex bison cmake pkg-config ninja-build libopenmpi-dev openmpi-bin
    libopenblas-dev libhdf5-openmpi-dev libmumps-dev libmumps-ptscotch-dev
    libscalapack-openmpi-dev libptscotch-dev libscotch-dev libmetis-dev libsuitesparse-dev
    libhwloc-dev zlib1g-dev
)
# Gmsh's wheel links to these even where it opens no window.
gmsh_packages=(libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1)

check_system() {
    local system
    system=$(. "${WITH_FIREDRAKE_OS_RELEASE:-/etc/os-release}" 2>/dev/null &&
        echo "${ID:-} ${VERSION_ID:-}") || system=$(uname -s)
    if ! hash apt-get dpkg-query 2>/dev/null; then
        refuse "Firedrake is not installed, and there is no apt to build it with on $system."
    fi
    [[ ", $tested_systems," == *", $system,"* ]] ||
        say "Trying on $system. The build is tested only on $tested_systems."
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        refuse "Firedrake needs Python 3.11 or later, and '$python' is older or missing. Or else:"
    # The system's own Python comes without headers and without venv.
    if [[ $("$python" -c 'import sys; print(sys.base_prefix)') == /usr ]]; then
        system_packages+=(python3-dev python3-venv)
    fi
}

missing_system_packages() {
    local package
    for package in "$@"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            echo "$package"
    done
}

install_system_packages() {
    local missing as_root=()
    mapfile -t missing < <(missing_system_packages "$@")
    ((${#missing[@]})) || return 0
    say "These system packages will be installed with apt: ${missing[*]}"
    if ((EUID != 0)); then
        sudo -v || refuse "That needs root. Have them installed, or else:"
        as_root=(sudo)
    fi
    say "Installing system packages"
    # In the foreground, where sudo can reach the terminal.
    if ! {
        "${as_root[@]}" apt-get update &&
            "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
                apt-get install -y --no-install-recommends "${missing[@]}"
    } >>"$log" 2>&1; then
        tail -n 20 "$log" >&2
        refuse "apt failed; the whole log is $log. If this system lacks a package:"
    fi
}

create_environment() {
    "$python" -m venv --clear "$prefix/venv"
    "${pip[@]}" install --upgrade pip wheel setuptools cython numpy hatchling
}

# The sdist is the whole source tree. Building it by hand, not by pip, keeps a failed build.
fetch() {
    rm -rf "$prefix/source"
    "${pip[@]}" download --no-deps --no-build-isolation --no-binary "$1" \
        --dest "$prefix/source" "$1==$petsc_version"
    tar -xf "$prefix/source/$1-$petsc_version.tar.gz" -C "$prefix/source" --strip-components=1
}

fetch_petsc() { fetch petsc; }

configure_petsc() {
    local hdf5_include hdf5_lib
    read -r hdf5_include _ < <(pkg-config --cflags-only-I hdf5-openmpi)
    read -r hdf5_lib _ < <(pkg-config --libs-only-L hdf5-openmpi)
    cd "$prefix/source"
    "$prefix/venv/bin/python" ./configure --prefix="$prefix/petsc" \
        --with-scalar-type="$scalars" \
        --with-debugging=0 --with-c2html=0 --with-fortran-bindings=0 --with-x=0 --with-cudac=0 \
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 \
        --with-make-np="$(nproc)" --with-make-load="$((8 * $(nproc)))" \
        --with-zlib=1 --with-mumps=1 --with-suitesparse=1 \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-hdf5-include="${hdf5_include#-I}" \
        --with-hdf5-lib="[${hdf5_lib#-L}/libhdf5_hl.so,${hdf5_lib#-L}/libhdf5.so]" \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib='[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so]'
}

compile_petsc() {
    cd "$prefix/source"
    make all
    make install
}

install_petsc4py() { compile_with_pip "petsc4py==$petsc_version"; }

install_h5py() { HDF5_PKGCONFIG_NAME=hdf5-openmpi compile_h5py; }

compile_slepc() {
    export PETSC_DIR=$petsc
    fetch slepc
    cd "$prefix/source"
    "$environment/bin/python" ./configure --prefix="$petsc"
    make SLEPC_DIR="$PWD" all
    make SLEPC_DIR="$PWD" install
    rm -rf "$prefix/source"
}

install_slepc4py() { SLEPC_DIR=$petsc compile_with_pip --no-deps "slepc4py==$petsc_version"; }

build() {
    if [[ ! -e $prefix/done/install_firedrake ]]; then
        announce "on apt's libraries" "20 minutes"
        install_system_packages "${system_packages[@]}" "${gmsh_packages[@]}"
    fi
    step "[1/9] Creating a Python environment" create_environment
    step "[2/9] Fetching PETSc" fetch_petsc
    step "[3/9] Configuring PETSc" configure_petsc
    step "[4/9] Compiling PETSc" compile_petsc
    step "[5/9] Compiling petsc4py" install_petsc4py
    step "[6/9] Compiling h5py" install_h5py
    step "[7/9] Compiling Firedrake" install_firedrake
    step "[8/9] Compiling SLEPc" compile_slepc
    step "[9/9] Compiling slepc4py" install_slepc4py
}
