! Passes a file name and hints as Fortran programs do, padded with blanks, and reports the hints in
! force. Each rank then writes a block of integers and reads back its neighbour's.
program padded
  use mpi
  implicit none
  integer, parameter :: length = 1000
  character(len=32), parameter :: keys(3) = &
    [character(len=32) :: 'slacache_memory', 'slacache_policy', 'cb_buffer_size']
  character(len=32), parameter :: values(3) = [character(len=32) :: '1536 KiB', 'lfu', '1000000']
  character(len=1024) :: name
  character(len=MPI_MAX_INFO_VAL) :: value
  integer :: numbers(length), rank, ranks, neighbour, info, file, code, i
  logical :: found

  call MPI_Init(code)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, code)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, code)
  call MPI_File_set_errhandler(MPI_FILE_NULL, MPI_ERRORS_ARE_FATAL, code)
  call get_command_argument(1, name)

  call MPI_Info_create(info, code)
  do i = 1, size(keys)
    call MPI_Info_set(info, keys(i), values(i), code)
  end do
  call MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_CREATE + MPI_MODE_RDWR, info, file, code)
  call MPI_Info_free(info, code)

  call MPI_File_get_info(file, info, code)
  do i = 1, size(keys)
    call MPI_Info_get(info, keys(i), len(value), value, found, code)
    if (found) print '(a, i0, 4a)', 'rank ', rank, ' ', trim(keys(i)), '=', trim(value)
  end do
  call MPI_Info_free(info, code)

  call MPI_File_set_view(file, 0_MPI_OFFSET_KIND, MPI_INTEGER, MPI_INTEGER, 'native  ', &
                         MPI_INFO_NULL, code)
  numbers = block_of(rank)
  call MPI_File_write_at_all(file, start_of(rank), numbers, length, MPI_INTEGER, &
                             MPI_STATUS_IGNORE, code)
  call MPI_Barrier(MPI_COMM_WORLD, code)
  neighbour = mod(rank + 1, ranks)
  call MPI_File_read_at_all(file, start_of(neighbour), numbers, length, MPI_INTEGER, &
                            MPI_STATUS_IGNORE, code)
  if (any(numbers /= block_of(neighbour))) error stop 'read back the wrong numbers'
  call MPI_File_close(file, code)

  if (rank == 0) print '(a)', 'No Errors'
  call MPI_Finalize(code)

contains

  function start_of(owner)
    integer, intent(in) :: owner
    integer(kind=MPI_OFFSET_KIND) :: start_of
    start_of = owner * length
  end function start_of

  function block_of(owner)
    integer, intent(in) :: owner
    integer :: block_of(length), j
    block_of = [(owner * length + j, j = 1, length)]
  end function block_of

end program padded
