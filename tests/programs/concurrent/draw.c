/* The model test's random sequence. A program is built from the C files of one directory. */
#include "../model/draw.c"
