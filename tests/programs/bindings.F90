! Uses a file through one of Fortran's bindings: mpif.h, or the module that USE_MPI or USE_MPI_F08
! chooses. Each rank writes 1000 integers in each of four ways, and reads its neighbour's.
#ifdef USE_MPI_F08
#define HANDLE(kind) type(kind)
#define STATUS type(MPI_Status) :: status
#else
#define HANDLE(kind) integer
#define STATUS integer :: status(MPI_STATUS_SIZE)
#endif
program bindings
#if defined(USE_MPI_F08)
  use mpi_f08
#elif defined(USE_MPI)
  use mpi
#endif
  implicit none
#if !defined(USE_MPI_F08) && !defined(USE_MPI)
  include 'mpif.h'
#endif
  integer, parameter :: length = 1000
  integer, asynchronous :: numbers(length)
  integer :: rank, ranks, neighbour, level, count, code, class, way, i
  integer(kind=MPI_OFFSET_KIND) :: size
  HANDLE(MPI_File) :: file
  HANDLE(MPI_Request) :: request
  STATUS

  call MPI_Init_thread(MPI_THREAD_FUNNELED, level, code)
  if (level /= MPI_THREAD_FUNNELED) error stop 'was given another thread level'
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, code)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, code)
  call MPI_File_open(MPI_COMM_WORLD, 'absent', MPI_MODE_RDONLY, MPI_INFO_NULL, file, code)
  call MPI_Error_class(code, class, i)
  if (class /= MPI_ERR_NO_SUCH_FILE) error stop 'opened a missing file'
  call MPI_File_set_errhandler(MPI_FILE_NULL, MPI_ERRORS_ARE_FATAL, code)

  call MPI_File_open(MPI_COMM_WORLD, 'data', MPI_MODE_CREATE + MPI_MODE_RDWR, MPI_INFO_NULL, file, code)
  call MPI_File_set_view(file, 0_MPI_OFFSET_KIND, MPI_INTEGER, MPI_INTEGER, 'native', MPI_INFO_NULL, code)
  call fill(0)
  call MPI_File_write_ordered(file, numbers, length, MPI_INTEGER, status, code)
  call fill(1)
  call MPI_File_write_at_all(file, start_of(1, rank), numbers, length, MPI_INTEGER, MPI_STATUS_IGNORE, code)
  call fill(2)
  call MPI_File_iwrite_at(file, start_of(2, rank), numbers, length, MPI_INTEGER, request, code)
  call MPI_Wait(request, status, code)
  call fill(3)
  call MPI_File_seek(file, start_of(3, rank), MPI_SEEK_SET, code)
  call MPI_File_write_all_begin(file, numbers, length, MPI_INTEGER, code)
  call MPI_File_write_all_end(file, numbers, status, code)
  call MPI_Barrier(MPI_COMM_WORLD, code)

  neighbour = mod(rank + 1, ranks)
  do way = 0, 3
    call MPI_File_read_at(file, start_of(way, neighbour), numbers, length, MPI_INTEGER, status, code)
    call MPI_Get_count(status, MPI_INTEGER, count, code)
    if (count /= length) error stop 'read too little'
    if (any(numbers /= [(start_of(way, neighbour) + i, i = 1, length)])) error stop 'read wrong numbers'
  end do
  call MPI_File_get_size(file, size, code)
  if (size /= 4 * start_of(4, 0)) error stop 'found the wrong size'
  call MPI_File_close(file, code)

  if (rank == 0) print '(a)', 'No Errors'
  call MPI_Finalize(code)

contains

  function start_of(part, owner)
    integer, intent(in) :: part, owner
    integer(kind=MPI_OFFSET_KIND) :: start_of
    start_of = (part * ranks + owner) * length
  end function start_of

  subroutine fill(part)
    integer, intent(in) :: part
    integer :: j
    numbers = [(int(start_of(part, rank)) + j, j = 1, length)]
  end subroutine fill

end program bindings
