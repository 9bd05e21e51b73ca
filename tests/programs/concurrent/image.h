/* What the file must hold at a point in the script: for each byte, the step that wrote it last. */
#ifndef IMAGE_H
#define IMAGE_H

#include "script.h"

/* Starts over with a file that nobody has written. */
void image_reset(const Script *script);

/* Notes the WRITE at `index`, whichever rank performs it. */
void image_apply(int index);

/* The data of the WRITE at `index`. Provisional data differs from the final data in every byte. */
void image_fill(uint8_t *data, int index, bool provisional);

/* Whether `data` is what `request` must find before step `index`. If not, prints the first wrong
 * byte and the writes to it. */
bool image_matches(const uint8_t *data, Request request, int index);

#endif
