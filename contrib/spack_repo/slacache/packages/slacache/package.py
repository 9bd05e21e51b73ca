"""Spack's recipe for the interposer. It builds the clone that this file is in."""

from pathlib import Path
from typing import ClassVar

from spack.package import Executable, Prefix, Spec, depends_on, version
from spack_repo.builtin.build_systems.generic import Package


class Slacache(Package):
    """An MPI-IO driver that caches in memory and on flash, for disk-based parallel file systems.
    Start a program with it as in `mpiexec slacache run ./simulation`."""

    git = Path(__file__).resolve().parents[5].as_uri()

    version("main", branch="main")

    depends_on("c", type="build")
    depends_on("gmake", type="build")
    depends_on("rust@1.89:", type="build")
    depends_on("mpi@3.1:")

    sanity_check_is_file: ClassVar = ["bin/slacache", "lib/libslacache-mpi.so"]

    def install(self, spec: Spec, prefix: Prefix) -> None:
        Executable("make")("interposer", f"MPICC={spec['mpi'].mpicc}", f"PREFIX={prefix}")
