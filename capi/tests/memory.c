/* User memory, and its hooks. */
#include "kernel.h"

static atomic_uint_fast64_t next_id = 1;
static _Atomic(struct space *) spaces; /* They live for the whole run. */

struct space *space_new(void) {
    struct space *space = calloc(1, sizeof *space);
    space->id = next_id++;
    space->used = 1;
    space->next = atomic_exchange(&spaces, space);
    return space;
}

/* Frames are never freed. One's address is its physical address too. */
static char *frame_new(void) {
    static _Alignas(PAGE) char frames[4 * PAGES][PAGE];
    static atomic_size_t used;
    size_t index = used++;
    CHECK(index < 4 * PAGES);
    return frames[index];
}

static void copy_page(struct page *to, struct page *from, char *frame) {
    to->is_writable = from->is_writable;
    to->backing = from->backing;
    to->object = from->object;
    to->offset = from->offset;
    to->frame = frame;
}

struct space *space_fork(struct space *parent) {
    struct space *child = space_new();
    child->used = parent->used;
    for (size_t i = 0; i < child->used; i++) {
        struct page *page = &parent->pages[i];
        char *frame = page->frame;
        if (frame && page->backing == KFUTEX_BACKING_ANONYMOUS)
            frame = memcpy(frame_new(), frame, PAGE);
        copy_page(&child->pages[i], page, frame);
    }
    return child;
}

static size_t reserve(struct space *space, size_t size) {
    size_t count = (size + PAGE - 1) / PAGE, first = atomic_fetch_add(&space->used, count);
    CHECK(first + count <= PAGES);
    return first;
}

uintptr_t map(struct space *space, size_t size, uint32_t backing, bool is_writable) {
    size_t first = reserve(space, size);
    struct page page = {.is_writable = is_writable, .backing = backing, .object = next_id++};
    for (; page.offset < size; page.offset += PAGE)
        copy_page(&space->pages[first + page.offset / PAGE], &page, frame_new());
    return first * PAGE;
}

uintptr_t alias(struct space *space, struct space *source, uintptr_t addr, size_t size) {
    size_t first = reserve(space, size);
    for (size_t i = 0; i * PAGE < size; i++) {
        struct page *page = &source->pages[addr / PAGE + i];
        copy_page(&space->pages[first + i], page, page->frame);
    }
    return first * PAGE;
}

void *host(struct space *space, uintptr_t addr) {
    return space->pages[addr / PAGE].frame + addr % PAGE;
}

/* The page of `addr`, if the program has the right to it. */
static struct page *page_for(struct thread *thread, uintptr_t addr, bool write) {
    CHECK(PAGE <= addr && addr < USER_END);
    struct page *page = &thread->space->pages[addr / PAGE];
    return page->frame && !page->is_forbidden && (page->is_writable || !write) ? page : NULL;
}

static void *reach(struct thread *thread, uintptr_t addr, size_t size, bool write) {
    CHECK(addr % size == 0);
    struct page *page = page_for(thread, addr, write);
    return page && !page->is_absent ? host(thread->space, addr) : NULL;
}

bool kfutex_kernel_load(void *thread, uintptr_t addr, uint32_t *value) {
    _Atomic uint32_t *word = reach(thread, addr, 4, false);
    if (word)
        *value = atomic_load_explicit(word, memory_order_relaxed);
    return word;
}

bool kfutex_kernel_compare_exchange(void *thread, uintptr_t addr, uint32_t *value,
                                    uint32_t desired) {
    _Atomic uint32_t *word = reach(thread, addr, 4, true);
    if (word)
        atomic_compare_exchange_strong(word, value, desired);
    return word;
}

#define EACH_SIZE(ACTION) \
    if (size == 1)        \
        ACTION(uint8_t);  \
    else if (size == 2)   \
        ACTION(uint16_t); \
    else                  \
        ACTION(uint64_t)

bool kfutex_kernel_load_sized(void *thread, uintptr_t addr, size_t size, uint64_t *value) {
    void *word = reach(thread, addr, size, false);
    if (!word)
        return false;
#define LOAD(type) *value = *(_Atomic type *)word
    EACH_SIZE(LOAD);
    return true;
}

bool kfutex_kernel_compare_exchange_sized(void *thread, uintptr_t addr, size_t size,
                                          uint64_t *value, uint64_t desired) {
    void *word = reach(thread, addr, size, true);
    if (!word)
        return false;
#define EXCHANGE(type) *value = __sync_val_compare_and_swap((type *)word, *value, desired)
    EACH_SIZE(EXCHANGE);
    return true;
}

bool kfutex_kernel_fault_in(void *thread, uintptr_t addr, bool write) {
    check_unlocked();
    struct page *page = page_for(thread, addr, write);
    if (page)
        page->is_absent = page->evictions > 0 && page->evictions--;
    return page;
}

uint32_t kfutex_kernel_backing(void *thread, uintptr_t addr, bool write, kfutex_backing *backing) {
    check_unlocked();
    struct page *page = page_for(thread, addr, write);
    if (!page)
        return KFUTEX_BACKING_FAULT;
    if (page->backing == KFUTEX_BACKING_PHYSICAL)
        backing->offset = (uintptr_t)page->frame + addr % PAGE;
    else
        *backing = (kfutex_backing){page->object, page->offset + addr % PAGE};
    return page->backing;
}

uintptr_t kfutex_kernel_untag(void *thread, uintptr_t addr) {
    (void)thread;
    return addr & ~TAG;
}

bool kfutex_kernel_is_mapped(void *thread, uintptr_t addr) {
    check_unlocked();
    return addr < USER_END && ((struct thread *)thread)->space->pages[addr / PAGE].frame;
}

int32_t kfutex_kernel_policy_node(void *thread, uintptr_t addr) {
    (void)thread, (void)addr;
    check_unlocked();
    return counts.policies++ % 2 ? -1 : 0;
}

/* The blocks are odd, since the header allows any alignment. */
void *kfutex_kernel_alloc(size_t size) {
    check_unlocked();
    counts.allocs++;
    char *block = malloc(sizeof size + 1 + size);
    return (char *)memcpy(block, &size, sizeof size) + sizeof size + 1;
}

void kfutex_kernel_free(void *memory, size_t size) {
    check_unlocked();
    counts.frees++;
    char *block = (char *)memory - sizeof size - 1;
    CHECK(memcmp(block, &size, sizeof size) == 0);
    free(block);
}

void *kfutex_kernel_node_memory(uint16_t node, size_t size) {
    static char memory[1 << 16];
    EXPECT(node, 0);
    EXPECT(counts.node_memories++, 0);
    return size < sizeof memory ? memory + 1 : NULL;
}
