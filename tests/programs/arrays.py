"""Writes and reads NumPy arrays through mpi4py. usage: arrays.py FILE"""

import sys

import numpy as np
from mpi4py import MPI

ROWS, COLUMNS_PER_RANK = 200, 301

world = MPI.COMM_WORLD
rank, ranks = world.rank, world.size
name = sys.argv[1]
grid = np.arange(ROWS * ranks * COLUMNS_PER_RANK, dtype=np.float64).reshape(ROWS, -1)


def view_columns(file: MPI.File, owner: int) -> np.ndarray:
    """Sets the view to one rank's columns, and returns what belongs there."""
    left = owner % ranks * COLUMNS_PER_RANK
    columns = MPI.DOUBLE.Create_subarray(grid.shape, (ROWS, COLUMNS_PER_RANK), (0, left)).Commit()
    file.Set_view(0, MPI.DOUBLE, columns)
    columns.Free()
    return grid[:, left : left + COLUMNS_PER_RANK].copy()


info = MPI.Info.Create()
info.Set("slacache_policy", "lfu")
file = MPI.File.Open(world, name, MPI.MODE_CREATE | MPI.MODE_RDWR, info)
if name.startswith("slacache:"):
    assert file.Get_info().Get("slacache_policy") == "lfu"

file.Write_all(view_columns(file, rank))
world.Barrier()
expected = view_columns(file, rank + 1)
found = np.empty_like(expected)
file.Read_all(found)
np.testing.assert_array_equal(found, expected)

# Each rank overwrites whole rows, which cut across every rank's columns.
file.Set_view(0, MPI.DOUBLE, MPI.DOUBLE)
world.Barrier()
grid[::7] *= -1
rows = range(7 * rank, ROWS, 7 * ranks)
MPI.Request.Waitall([file.Iwrite_at(row * grid.shape[1], grid[row]) for row in rows])
world.Barrier()
found = np.empty_like(grid)
status = MPI.Status()
file.Read_at(0, found, status)
assert status.Get_count(MPI.DOUBLE) == grid.size
np.testing.assert_array_equal(found, grid)

file.Seek_shared(0, MPI.SEEK_END)
file.Write_ordered(np.full(3, rank, dtype=np.float64))
file.Close()
world.Barrier()
whole = np.concatenate([grid.ravel(), np.arange(ranks).repeat(3)])
np.testing.assert_array_equal(np.fromfile(name.partition(":")[2]), whole)

try:
    MPI.File.Open(world, f"{name}.missing")
except MPI.Exception as error:
    assert error.Get_error_class() == MPI.ERR_NO_SUCH_FILE, error
else:
    raise AssertionError("a missing file was opened")

# Scripts often leave the close to the interpreter, which does not make it.
left_open = MPI.File.Open(world, f"{name}.unclosed", MPI.MODE_CREATE | MPI.MODE_WRONLY)
left_open.Write_at(rank * 1000, np.full(1000, rank + 1, dtype=np.uint8))
if rank == 0:
    print("No Errors")
