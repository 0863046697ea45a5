/* The timer, the scheduler and the console. A thread calls kfutex at its start and its end. */
#include "kernel.h"

enum { THREADS = 8, TICK_NS = 1000000, TIMER_VECTOR = 32 };

/* These are in boot.S and link.ld. */
void timer_entry(void);
void switch_stack(uintptr_t **save, uintptr_t *load);
extern char image_start[], image_end[];

static struct thread threads[THREADS]; /* The first is the idle loop. */
static unsigned thread_count = 1;
static uint64_t nanoseconds;
struct thread *running = threads;

static void out(uint16_t port, uint8_t byte) {
    __asm__ volatile("outb %0, %1" ::"a"(byte), "d"(port));
}

uintptr_t interrupts_off(void) {
    uintptr_t flags;
    __asm__ volatile("pushf; pop %0; cli" : "=r"(flags)::"memory");
    return flags;
}

void interrupts_restore(uintptr_t flags) {
    __asm__ volatile("push %0; popf" ::"r"(flags) : "memory", "cc");
}

void print(const char *text) {
    while (*text)
        out(0xe9, (uint8_t)*text++); /* QEMU's debug console */
}

void power_off(bool succeeded) {
    out(0xf4, succeeded ? 16 : 17); /* QEMU exits with status 33 or 35. */
    for (;;)
        __asm__ volatile("cli; hlt");
}

void panic(const char *message) {
    print("panic: "), print(message), print("\n");
    power_off(false);
}

uint64_t uptime(void) {
    uintptr_t flags = interrupts_off();
    uint64_t now = nanoseconds;
    interrupts_restore(flags);
    return now;
}

void schedule(void) {
    struct thread *last = running;
    do
        running = &threads[(unsigned)(running - threads + 1) % thread_count];
    while (running->sleeps_until > nanoseconds);
    if (running != last)
        switch_stack(&last->saved_stack, running->saved_stack);
}

void timer_tick(void) {
    nanoseconds += TICK_NS;
    out(0x20, 0x20);
    schedule();
}

static void thread_main(void) {
    __asm__ volatile("sti" ::: "memory");
    running->body();
    kfutex_task_retire(&running->futex); /* After this, the thread could be freed. */
    interrupts_off();
    running->sleeps_until = KFUTEX_FOREVER;
    schedule();
}

void spawn(void (*body)(void)) {
    uintptr_t flags = interrupts_off();
    if (thread_count == THREADS)
        panic("too many threads");
    struct thread *thread = &threads[thread_count];
    kfutex_task_init(&thread->futex, thread, /* id */ thread_count++, /* address space */ 1);
    thread->body = body;
    /* What switch_stack pops: four registers and a return address. */
    thread->saved_stack = &thread->stack[sizeof thread->stack / sizeof *thread->stack - 6];
    thread->saved_stack[4] = (uintptr_t)thread_main;
    interrupts_restore(flags);
}

static void start_timer(void) {
    static uint64_t gates[TIMER_VECTOR + 1];
    uint64_t entry = (uintptr_t)timer_entry;
    gates[TIMER_VECTOR] = (entry & 0xffff) | 8 << 16 | 0x8eULL << 40 | entry >> 16 << 48;
    uint64_t table = (uint64_t)(uintptr_t)gates << 16 | (sizeof gates - 1);
    __asm__ volatile("lidt %0" ::"m"(table) : "memory");
    /* The interrupt controller passes the timer alone, which fires 1,000 times a second. */
    out(0x20, 0x11), out(0x21, TIMER_VECTOR), out(0x21, 4), out(0x21, 1), out(0x21, 0xfe);
    out(0x43, 0x34), out(0x40, 1193 & 0xff), out(0x40, 1193 >> 8);
}

void kernel_main(void) {
    /* The program is part of the image. A real kernel gives the bounds of user space. */
    futex_init((uintptr_t)image_start, (uintptr_t)image_end);
    start_timer();
    spawn(program);
    for (;;)
        __asm__ volatile("sti; hlt");
}
