//! The hooks that a kernel can leave out, and the settings that `kfutex_init` was given.
//!
//! Only a `kfutex_enable_*` function names an optional hook, and it stores the address here. So the
//! linker asks for that hook exactly when the kernel calls that function. A library that always
//! needs a hook calls it directly instead.

use core::cell::UnsafeCell;
use core::ffi::c_void;
use core::ptr::NonNull;

use crate::abi::{self, kfutex_backing, kfutex_config, kfutex_task};

/// A value that is written once, before any task can reach it.
pub(crate) struct Global<T>(UnsafeCell<T>);

// SAFETY: `set` requires that its write happens before every read.
unsafe impl<T: Sync> Sync for Global<T> {}

impl<T> Global<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// # Safety
    ///
    /// No reference from [`get`](Self::get) is alive, and every later `get` happens after this.
    pub(crate) unsafe fn set(&self, value: T) {
        // SAFETY: the caller has the value to itself.
        unsafe { self.0.get().write(value) }
    }

    pub(crate) fn get(&self) -> &T {
        // SAFETY: `set` never overlaps a read.
        unsafe { &*self.0.get() }
    }
}

/// What the kernel chose.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Settings {
    pub(crate) user_start: usize,
    pub(crate) user_size: usize,
    pub(crate) hooks: Hooks,
}

impl Settings {
    pub(crate) const NONE: Self = Self { user_start: 0, user_size: 0, hooks: Hooks::NONE };
}

pub(crate) static SETTINGS: Global<Settings> = Global::new(Settings::NONE);

/// Lists each optional hook, with the features in which it is always linked.
macro_rules! optional_hooks {
    ($($name:ident = $hook:ident($($argument:ty),*) $(-> $result:ty)? $(, if $always:literal)?;)*) => {
        /// What `kfutex_config::hooks` holds. All zeroes is no hook.
        #[derive(Clone, Copy)]
        #[repr(C)]
        pub(crate) struct Hooks {
            $(pub(crate) $name: Option<unsafe extern "C" fn($($argument),*) $(-> $result)?>,)*
        }

        impl Hooks {
            const NONE: Self = Self { $($name: None,)* };

            /// Every hook in use, the direct ones too.
            pub(crate) fn in_use() -> Self {
                Self { $($name: $name(),)* }
            }
        }

        $(pub(crate) fn $name() -> Option<unsafe extern "C" fn($($argument),*) $(-> $result)?> {
            if cfg!(any($(feature = $always)?)) {
                Some(abi::$hook)
            } else {
                SETTINGS.get().hooks.$name
            }
        })*
    };
}

/// The kernel's own pointer.
type Raw = *mut c_void;

optional_hooks! {
    backing = kfutex_kernel_backing(Raw, usize, bool, *mut kfutex_backing) -> u32;
    fault_in = kfutex_kernel_fault_in(Raw, usize, bool) -> bool;
    signal_pending = kfutex_kernel_signal_pending(Raw) -> bool;
    prepare_park = kfutex_kernel_prepare_park(Raw);
    cancel_park = kfutex_kernel_cancel_park(Raw);
    retain = kfutex_kernel_retain(Raw), if "pi";
    release = kfutex_kernel_release(Raw), if "pi";
    priority = kfutex_kernel_priority(Raw) -> u16, if "pi";
    untag = kfutex_kernel_untag(Raw, usize) -> usize;
    compare_exchange = kfutex_kernel_compare_exchange(Raw, usize, *mut u32, u32) -> bool, if "linux";
    alloc = kfutex_kernel_alloc(usize) -> Raw;
    free = kfutex_kernel_free(Raw, usize);
    reschedule = kfutex_kernel_yield(Raw);
    find = kfutex_kernel_find(Raw, u64) -> *mut kfutex_task, if "pi";
    may_inspect = kfutex_kernel_may_inspect(Raw, Raw) -> bool, if "pi";
    tid = kfutex_kernel_tid(Raw) -> u32;
    node_memory = kfutex_kernel_node_memory(u16, usize) -> Raw;
    node = kfutex_kernel_node(Raw) -> u16;
    policy_node = kfutex_kernel_policy_node(Raw, usize) -> i32;
    load_sized = kfutex_kernel_load_sized(Raw, usize, usize, *mut u64) -> bool;
    compare_exchange_sized =
        kfutex_kernel_compare_exchange_sized(Raw, usize, usize, *mut u64, u64) -> bool;
    set_effective_priority = kfutex_kernel_set_effective_priority(Raw, u16), if "pi";
    may_boost = kfutex_kernel_may_boost(Raw, Raw) -> bool, if "pi";
    preempt_disable = kfutex_kernel_preempt_disable(Raw);
    preempt_enable = kfutex_kernel_preempt_enable(Raw);
    is_mapped = kfutex_kernel_is_mapped(Raw, usize) -> bool;
}

impl Hooks {
    /// The private part of a configuration.
    ///
    /// # Safety
    ///
    /// `config` points to a `kfutex_config`.
    pub(crate) unsafe fn within(config: NonNull<kfutex_config>) -> NonNull<Self> {
        const {
            let room = size_of::<kfutex_config>() - core::mem::offset_of!(kfutex_config, hooks);
            assert!(size_of::<Self>() <= room);
        }
        // SAFETY: a field of a valid configuration is in bounds, and so not null.
        unsafe { NonNull::new_unchecked(&raw mut (*config.as_ptr()).hooks).cast() }
    }
}
