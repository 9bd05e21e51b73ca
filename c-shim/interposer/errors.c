/* The messages of served files' errors.
 *
 * An error code is the bare class, since programs for Open MPI may compare codes with classes. The
 * latest message of each class is kept here, and MPI_Error_string adds it. */
#include <stdio.h>
#include <string.h>

#include "file.h"

/* More than the classes that the core and the checks use. */
enum { CLASSES = 32 };

static struct message {
    int error_class;
    char text[SHIM_MESSAGE_LIMIT + 1];
} messages[CLASSES];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/* The class's place, or else a free one. */
static struct message *message_of(int error_class)
{
    struct message *place = messages;
    while (place < messages + CLASSES - 1 && place->error_class != error_class &&
           place->error_class != MPI_SUCCESS)
        place++;
    return place;
}

int front_end_error(int error_class, const char *text)
{
    pthread_mutex_lock(&lock);
    struct message *message = message_of(error_class);
    message->error_class = error_class;
    snprintf(message->text, sizeof message->text, "%s", text);
    pthread_mutex_unlock(&lock);
    return error_class;
}

int not_ours(int error)
{
    if (error != MPI_SUCCESS) {
        pthread_mutex_lock(&lock);
        message_of(error)->text[0] = '\0';
        pthread_mutex_unlock(&lock);
    }
    return error;
}

INTERPOSE(Error_string, (int error, char *text, int *length), (error, text, length))
{
    TRY(next(error, text, length));
    pthread_mutex_lock(&lock);
    const struct message *message = message_of(error);
    if (message->error_class == error && message->text[0] != '\0') {
        static const char separator[] = "; slacache: ";
        bool both_fit = strlen(text) + sizeof separator + strlen(message->text) <= MPI_MAX_ERROR_STRING;
        strcat(both_fit ? strcat(text, separator) : strcpy(text, ""), message->text);
        *length = (int)strlen(text);
    }
    pthread_mutex_unlock(&lock);
    return MPI_SUCCESS;
}
