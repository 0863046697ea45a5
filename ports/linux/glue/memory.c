/* The hooks into Linux's memory management. */
#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include <asm/futex.h>

#include "port.h"

bool kfutex_kernel_load(void *thread, uintptr_t addr, u32 *value) {
    bool loaded = false;
    pagefault_disable();
    u32 __user *word = masked_user_access_begin((u32 __user *)addr);
    unsafe_get_user(*value, word, out);
    loaded = true;
out:
    user_access_end();
    pagefault_enable();
    return loaded;
}

bool kfutex_kernel_compare_exchange(void *thread, uintptr_t addr, u32 *value, u32 desired) {
    pagefault_disable();
    int error = futex_atomic_cmpxchg_inatomic(value, (u32 __user *)addr, *value, desired);
    pagefault_enable();
    return !error;
}

bool kfutex_kernel_fault_in(void *thread, uintptr_t addr, bool write) {
    const char __user *byte = (const char __user *)addr;
    might_sleep();
    return !(write ? fault_in_safe_writeable(byte, 1) : fault_in_readable(byte, 1));
}

/* An inode's number and address are both used again, but this field starts at 0 in each. */
static u64 name_of(struct inode *inode) {
    if (!atomic64_read(&inode->i_sequence))
        atomic64_cmpxchg(&inode->i_sequence, 0, port_new_id());
    return atomic64_read(&inode->i_sequence);
}

/* The page tells whether the access is allowed and whether it reaches a private copy. The mapping
 * tells the rest, and does not change when the page is swapped or moved. */
u32 kfutex_kernel_backing(void *thread, uintptr_t addr, bool write, kfutex_backing *backing) {
    struct page *page;
    might_sleep();
    if (get_user_pages_fast(addr & PAGE_MASK, 1, write ? FOLL_WRITE : 0, &page) != 1)
        return KFUTEX_BACKING_FAULT;
    bool is_private = PageAnon(page);
    put_page(page);
    if (is_private)
        return KFUTEX_BACKING_ANONYMOUS;

    mmap_read_lock(current->mm);
    struct vm_area_struct *area = vma_lookup(current->mm, addr);
    u32 kind = area ? KFUTEX_BACKING_ANONYMOUS : KFUTEX_BACKING_FAULT;
    if (area && area->vm_file && !vma_is_anonymous(area)) {
        backing->object = name_of(area->vm_file->f_mapping->host);
        backing->offset = ((u64)area->vm_pgoff << PAGE_SHIFT) + (addr - area->vm_start);
        kind = KFUTEX_BACKING_OBJECT;
    }
    mmap_read_unlock(current->mm);
    return kind;
}

void *kfutex_kernel_alloc(size_t size) { return kvmalloc(size, GFP_KERNEL); }
void kfutex_kernel_free(void *memory, size_t size) { kvfree(memory); }
