/* `fork_cost WAITERS FORKS` times a fork, an exit and a wait beside that many waiting processes. */
#include "../tests/programs/check.h"

int main(int argc, char **argv) {
    CHECK(argc == 3);
    int crowd = atoi(argv[1]), forks = atoi(argv[2]);
    word *gate = shared_page();
    for (int child = 0; child < crowd; child++)
        if (forked() == 0)
            _exit(wait_on(gate));
    UNTIL(waiters(gate) == crowd);

    int64_t start = now(CLOCK_MONOTONIC);
    for (int round = 0; round < forks; round++) {
        pid_t child = forked();
        if (child == 0)
            _exit(0);
        passed(child);
    }
    printf("%.2f ms\n", (double)(now(CLOCK_MONOTONIC) - start) / MILLISECOND / forks);
    CHECK(wake(gate) == crowd);
    return 0;
}
