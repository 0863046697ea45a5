//! The `kfutex_enable_*` functions.
//!
//! They touch nothing but their argument, so that each can be an archive member of its own. A
//! kernel that links without `--gc-sections` is then still asked only for the hooks that it chose.

use core::ffi::c_int;

use crate::abi::{self, kfutex_config};
use crate::hooks::Hooks;
use crate::status::{checked, status};

macro_rules! features {
    ($($(#[$part:meta])? $name:ident { $($field:ident: $hook:ident),* })*) => {$(
        $(#[$part])?
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name(config: *mut kfutex_config) -> c_int {
            status(|| {
                // SAFETY: the kernel zeroed the configuration, and lends it to this call.
                let hooks = unsafe { Hooks::within(checked(config)?).as_mut() };
                $(hooks.$field = Some(abi::$hook);)*
                Ok(())
            })
        }
    )*};
}

features! {
    kfutex_enable_shared { backing: kfutex_kernel_backing }
    kfutex_enable_paging { fault_in: kfutex_kernel_fault_in }
    kfutex_enable_signals { signal_pending: kfutex_kernel_signal_pending }
    kfutex_enable_prepare_park {
        prepare_park: kfutex_kernel_prepare_park,
        cancel_park: kfutex_kernel_cancel_park
    }
    kfutex_enable_references { retain: kfutex_kernel_retain, release: kfutex_kernel_release }
    kfutex_enable_priorities { priority: kfutex_kernel_priority }
    kfutex_enable_tags { untag: kfutex_kernel_untag }

    #[cfg(feature = "linux")]
    kfutex_enable_waitv { alloc: kfutex_kernel_alloc, free: kfutex_kernel_free }
    #[cfg(feature = "linux")]
    kfutex_enable_yield { reschedule: kfutex_kernel_yield }
    #[cfg(feature = "linux")]
    kfutex_enable_lookup {
        find: kfutex_kernel_find,
        may_inspect: kfutex_kernel_may_inspect,
        retain: kfutex_kernel_retain,
        release: kfutex_kernel_release
    }
    #[cfg(feature = "linux")]
    kfutex_enable_pid_namespaces { tid: kfutex_kernel_tid }
    #[cfg(feature = "linux")]
    kfutex_enable_numa {
        node_memory: kfutex_kernel_node_memory,
        node: kfutex_kernel_node,
        policy_node: kfutex_kernel_policy_node
    }
    #[cfg(feature = "linux")]
    kfutex_enable_all_sizes {
        load_sized: kfutex_kernel_load_sized,
        compare_exchange_sized: kfutex_kernel_compare_exchange_sized
    }

    #[cfg(feature = "pi")]
    kfutex_enable_preemption {
        preempt_disable: kfutex_kernel_preempt_disable,
        preempt_enable: kfutex_kernel_preempt_enable
    }
    #[cfg(feature = "pi")]
    kfutex_enable_zircon { is_mapped: kfutex_kernel_is_mapped }
}
