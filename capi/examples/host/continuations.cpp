// A C++17 kernel with one CPU and no stack to sleep on. A wait queues a continuation, and a timer
// cancels it.
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <functional>
#include <kfutex.h>
#include <utility>

namespace {

uint32_t user_memory[1024];
std::deque<std::function<void()>> run_queue;

class Thread {
  public:
    explicit Thread(uint64_t tid) { kfutex_task_init(&task_, this, tid, /* address space */ 1); }
    Thread(const Thread &) = delete;
    ~Thread() { kfutex_task_retire(&task_); }

    void wait(uintptr_t addr, uint32_t expected, std::function<void(int)> then) {
        then_ = std::move(then);
        auto woken = [](void *self) { static_cast<Thread *>(self)->resume(0); };
        if (int error = kfutex_wait_start(&waiter_, &task_, addr, expected, 0, woken, this))
            resume(error);
    }

    int wake(uintptr_t addr) { return kfutex_wake(&task_, addr, 1, 0); }

    // If the cancel comes too late, the callback resumes the thread instead.
    void timer_fired() {
        if (kfutex_wait_cancel(&waiter_) == 0)
            resume(-KFUTEX_ETIMEDOUT);
    }

  private:
    void resume(int result) {
        run_queue.emplace_back([then = std::move(then_), result] { then(result); });
    }

    kfutex_task task_;
    kfutex_waiter waiter_;
    std::function<void(int)> then_;
};

} // namespace

// The header gives the hooks C linkage. Nothing preempts this kernel, so its lock is empty.
uintptr_t kfutex_kernel_lock(void *) { return 0; }
void kfutex_kernel_unlock(void *, uintptr_t) {}

bool kfutex_kernel_load(void *, uintptr_t addr, uint32_t *value) {
    *value = user_memory[addr / 4];
    return true;
}

bool kfutex_kernel_compare_exchange(void *, uintptr_t addr, uint32_t *value, uint32_t desired) {
    uint32_t &word = user_memory[addr / 4];
    *value = std::exchange(word, word == *value ? desired : word);
    return true;
}

// Only the calls that block use these three.
void kfutex_kernel_park(void *, uint64_t, uint32_t) {}
void kfutex_kernel_unpark(void *) {}
uint64_t kfutex_kernel_now(void *, uint32_t) { return 0; }

void kfutex_kernel_panic(const char *message) {
    std::fprintf(stderr, "%s\n", message);
    std::abort();
}

int main() {
    static char tables[4096];
    kfutex_config config{};
    config.user_end = sizeof user_memory;
    if (kfutex_init(&config, tables, sizeof tables) != 0)
        return 1;

    constexpr uintptr_t word = 0x100;
    Thread first(1), second(2), waker(3);
    auto report = [](const char *name) {
        return [name](int result) { std::printf("%s: %d\n", name, result); };
    };
    first.wait(word, 0, report("first"));
    second.wait(word, 0, report("second"));
    waker.wake(word);
    first.timer_fired();
    second.timer_fired();
    for (; !run_queue.empty(); run_queue.pop_front())
        run_queue.front()();
}
