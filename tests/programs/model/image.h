/* The model itself: what the whole file must hold. Every rank keeps its own copy. */
#ifndef IMAGE_H
#define IMAGE_H

#include <stdbool.h>
#include <stdint.h>

/* The file never grows past this. */
enum { IMAGE_LIMIT = 24 << 20 };

int64_t image_size(void);

bool image_is_nearly_full(void);

void image_resize(int64_t size);

void image_write(int64_t at, const uint8_t *bytes, int64_t length);

/* Fails the run unless `found` is what the file holds at `at`. The range lies within the file. */
void image_compare(int64_t at, const uint8_t *found, int64_t length);

/* Fails the run unless POSIX reads of the home file give the image. */
void image_compare_home(void);

#endif
