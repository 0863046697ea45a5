/* Passes its argument to /proc/kfutex, and serves as the test kit's scratch process. */
#include "../../../kernel/suite/check.h"
#include <fcntl.h>

static void on_signal(int number) { (void)number; }

int main(int count, char **arguments) {
    EQUAL(count, 2);
    /* The kit's tasks inherit the handler, so its signal interrupts them and does not kill. */
    CHECK(signal(SIGUSR1, on_signal) != SIG_ERR);
    int file = open("/proc/kfutex", O_WRONLY);
    EQUAL(result_of(write(file, arguments[1], strlen(arguments[1]))), strlen(arguments[1]));
}
