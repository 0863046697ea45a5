/* The guest's first process. It mounts the file systems, runs each job in /jobs, and ends QEMU.
 *
 * /jobs holds strings that each end in a zero byte: the seconds that a job may take, and then for
 * each job a count and that many arguments. Jobs write to the second serial port, with SEPARATOR
 * between them. Each one's status goes to the kernel's log, on the first. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <signal.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/stat.h>
#include <sys/swap.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#define SEPARATOR "\036"

enum { TIMED_OUT = 124, NOT_RUN = 127, SIGNALLED = 128 };

/* The kernel panics when this process ends, and that fails the run. */
static void require(bool done, const char *what) {
    if (!done) {
        perror(what);
        exit(1);
    }
}

static void attach(const char *type, const char *path) {
    mkdir(path, 0755);
    require(mount(type, path, type, 0, NULL) == 0, path);
}

static void connect_streams(void) {
    int nothing = open("/dev/null", O_RDONLY | O_CLOEXEC);
    int port = open("/dev/ttyS1", O_WRONLY | O_NOCTTY | O_CLOEXEC);
    struct termios mode;
    require(tcgetattr(port, &mode) == 0, "/dev/ttyS1");
    cfmakeraw(&mode);
    cfsetspeed(&mode, B115200);
    require(tcsetattr(port, TCSANOW, &mode) == 0, "/dev/ttyS1");
    require(dup2(nothing, 0) == 0 && dup2(port, 1) == 1 && dup2(port, 2) == 2, "dup2");
}

/* Swaps to the RAM disk, if the kernel has one. A swap area starts with a page that gives its
 * version and its last page, and that ends in a signature. */
static void start_swapping(void) {
    enum { PAGE = 4096, VERSION = 256, LAST_PAGE };
    int disk = open("/dev/ram0", O_WRONLY);
    if (disk < 0)
        return;
    unsigned header[PAGE / sizeof(unsigned)] = {[VERSION] = 1};
    header[LAST_PAGE] = lseek(disk, 0, SEEK_END) / PAGE - 1;
    memcpy((char *)header + PAGE - 10, "SWAPSPACE2", 10);
    require(pwrite(disk, header, PAGE, 0) == PAGE && close(disk) == 0, "/dev/ram0");
    require(swapon("/dev/ram0", 0) == 0, "swapon");
}

/* The next string of /jobs, or NULL at its end. */
static char *next(FILE *jobs) {
    char *text = NULL;
    size_t size = 0;
    return getdelim(&text, &size, '\0', jobs) < 0 ? NULL : text;
}

/* Adds a line to the kernel's log. */
__attribute__((format(printf, 1, 2))) static void note(const char *format, ...) {
    char line[256];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    int log = open("/dev/kmsg", O_WRONLY);
    require(write(log, line, strlen(line)) > 0 && close(log) == 0, "/dev/kmsg");
}

/* Logs the state, priority and system call of every thread, to show where a job is stuck. */
static void describe_threads(void) {
    glob_t threads;
    require(glob("/proc/[0-9]*/task/*", 0, NULL, &threads) == 0, "/proc");
    for (size_t i = 0; i < threads.gl_pathc; i++) {
        char lines[2][400] = {"", ""}, path[64];
        for (int which = 0; which < 2; which++) {
            snprintf(path, sizeof path, "%s/%s", threads.gl_pathv[i], which ? "syscall" : "stat");
            int file = open(path, O_RDONLY);
            if (read(file, lines[which], sizeof lines[which] - 1) > 0)
                lines[which][strcspn(lines[which], "\n")] = '\0';
            close(file);
        }
        note("<6>init: thread %.100s; call %s\n", lines[0], lines[1]);
    }
    globfree(&threads);
}

/* Interrupts `wait`. */
static void on_alarm(int signal) { (void)signal; }

/* Returns the job's status as a shell would, once nothing that it started is left. */
static int run(char **arguments, unsigned seconds) {
    pid_t job = fork();
    require(job >= 0, "fork");
    if (job == 0) {
        setsid();
        execve(arguments[0], arguments, (char *[]){"PATH=/bin", "HOME=/tmp", NULL});
        fprintf(stderr, "%s: %m. It must be a static x86-64 or i386 program.\n", arguments[0]);
        _exit(NOT_RUN);
    }
    int status;
    pid_t ended;
    alarm(seconds);
    do {
        ended = waitpid(-1, &status, __WALL);
    } while (ended > 0 && ended != job);
    alarm(0);
    if (ended != job)
        describe_threads();
    kill(-1, SIGKILL);
    while (waitpid(-1, NULL, __WALL) > 0)
        continue;
    if (ended != job)
        return TIMED_OUT;
    return WIFEXITED(status) ? WEXITSTATUS(status) : SIGNALLED + WTERMSIG(status);
}

int main(void) {
    attach("devtmpfs", "/dev");
    attach("proc", "/proc");
    attach("sysfs", "/sys");
    attach("tmpfs", "/dev/shm");
    attach("tmpfs", "/tmp");
    require(chdir("/tmp") == 0, "/tmp");
    connect_streams();
    start_swapping();
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL);
    FILE *jobs = fopen("/jobs", "re");
    require(jobs, "/jobs");

    unsigned seconds = atoi(next(jobs));
    for (char *count = next(jobs); count;) {
        char **arguments = calloc(atoi(count) + 1, sizeof *arguments);
        for (int i = 0; i < atoi(count); i++)
            arguments[i] = next(jobs);
        note("<6>init: starting %s\n", arguments[0]);
        note("<6>init: status %d\n", run(arguments, seconds));
        if ((count = next(jobs)))
            dprintf(1, SEPARATOR);
    }
    tcdrain(1);
    note("<6>init: finished\n");
    reboot(RB_AUTOBOOT);
}
