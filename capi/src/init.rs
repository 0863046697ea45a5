//! The kernel's one [`Futexes`], and the way into it for every call.

use core::ffi::{c_int, c_void};
use core::mem::{ManuallyDrop, MaybeUninit};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kfutex::{Builder, Error, NodeId, Result};

use crate::abi::{kfutex_config, kfutex_task};
use crate::hooks::{Global, Hooks, SETTINGS, Settings};
use crate::lock::Lock;
use crate::status::{checked, status, valid};
use crate::thread::{Lent, Record, Thread, bytes, room_for};

pub(crate) type Futexes = kfutex::Futexes<Thread, Lock>;

static FUTEXES: Global<MaybeUninit<Futexes>> = Global::new(MaybeUninit::uninit());

/// [`Record::LIVE`] once [`FUTEXES`] and [`SETTINGS`] are written, and before that a value that no
/// task's mark has. So one comparison checks both the task and the library.
static STATE: AtomicU32 = AtomicU32::new(UNSET);
const UNSET: u32 = Record::LIVE + 1;
const STARTING: u32 = Record::LIVE + 2;

/// Refuses a bad task, or any task before `kfutex_init`.
///
/// # Safety
///
/// `task` is null, misaligned, or a `kfutex_task` that outlives the result.
pub(crate) unsafe fn enter(task: *mut kfutex_task) -> Result<(&'static Futexes, Lent)> {
    // SAFETY: the caller's promise. The load pairs with the store in `kfutex_init`.
    let thread = unsafe { Thread::marked(task, STATE.load(Acquire)) }?;
    // SAFETY: the state is `LIVE`, since a task has no other mark but zero.
    Ok((unsafe { FUTEXES.get().assume_init_ref() }, thread))
}

/// A configuration that has been checked.
#[derive(Clone, Copy)]
struct Plan<'a> {
    config: &'a kfutex_config,
    hooks: &'a Hooks,
}

impl Plan<'_> {
    /// # Safety
    ///
    /// `config` is null, misaligned, or a configuration whose private part only this crate wrote.
    /// It outlives the result.
    unsafe fn new(config: *const kfutex_config) -> Result<Self> {
        let config = checked(config)?;
        // SAFETY: the caller's promise.
        let (config, hooks) = unsafe { (config.as_ref(), Hooks::within(config).as_ref()) };
        valid(config.user_start < config.user_end)?;
        valid(config.nodes <= 1 || hooks.node_memory.is_some())?;
        valid(config.default_node < config.nodes.max(1))?;
        Ok(Self { config, hooks })
    }

    fn builder(self) -> Builder {
        let (config, mut builder) = (self.config, Builder::new(self.config.seed));
        // Barebones has no use for the rest, and is smaller with them constant.
        if cfg!(feature = "linux") {
            builder = builder.nodes(config.nodes.max(1)).default_node(NodeId(config.default_node));
            builder = builder.all_sizes(self.hooks.load_sized.is_some());
            builder = builder.owner_locks(config.owner_locks as usize);
            if config.robust_limit != 0 {
                builder = builder.robust_limit(config.robust_limit as usize);
            }
            if config.chain_limit != 0 {
                builder = builder.chain_limit(config.chain_limit as usize);
            }
        }
        builder
    }

    /// Builds in `memory`, and sets `needed` to how large that must be.
    fn build(
        self,
        buckets: usize,
        mut memory: Option<&'static mut [MaybeUninit<u8>]>,
        needed: &mut Option<usize>,
    ) -> Result<Futexes> {
        self.builder().buckets(buckets).build_without_heap(|node, layout| {
            let size = room_for(layout);
            if cfg!(feature = "linux") && node.0 != self.config.default_node {
                let hook = self.hooks.node_memory?;
                // SAFETY: the kernel gives that many bytes for ever.
                return unsafe { bytes(hook(node.0, size), size) };
            }
            *needed = Some(size);
            memory.take()
        })
    }

    fn memory_size(self, buckets: usize) -> Option<usize> {
        let mut needed = None;
        // The default node is placed first, so this fails before it asks for another's memory.
        let _error = ManuallyDrop::new(self.build(buckets, None, &mut needed));
        needed
    }

    /// The buckets asked for, or the most that fit, if they fit in `size` bytes.
    fn buckets_within(self, size: usize) -> Option<usize> {
        let fits = |&buckets: &usize| self.memory_size(buckets).is_some_and(|need| need <= size);
        match self.config.buckets as usize {
            0 => (0..u32::BITS).rev().map(|shift| 1 << shift).find(fits),
            buckets => Some(buckets).filter(fits),
        }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_init(
    config: *const kfutex_config,
    memory: *mut c_void,
    size: usize,
) -> c_int {
    status(|| {
        valid(isize::try_from(size).is_ok())?;
        // SAFETY: the kernel lends the configuration.
        let plan = unsafe { Plan::new(config) }?;
        // A second call stops here, before it touches memory that the first may own.
        valid(STATE.compare_exchange(UNSET, STARTING, Acquire, Relaxed).is_ok())?;
        // SAFETY: the kernel gives the memory for ever.
        let built = unsafe { bytes(memory, size) }.ok_or(Error::Invalid).and_then(|memory| {
            let buckets = plan.buckets_within(size).ok_or(Error::NoMemory)?;
            plan.build(buckets, Some(memory), &mut None)
        });
        // Pairs with the exchange above, in a later try.
        let futexes = built.inspect_err(|_| STATE.store(UNSET, Release))?;
        let kfutex_config { user_start, user_end, .. } = *plan.config;
        // SAFETY: only this call saw `UNSET`, and no task is let in until the store.
        unsafe {
            SETTINGS.set(Settings {
                user_start,
                user_size: user_end - user_start,
                hooks: *plan.hooks,
            });
            FUTEXES.set(MaybeUninit::new(futexes));
        }
        STATE.store(Record::LIVE, Release);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kfutex_memory_size(config: *const kfutex_config) -> usize {
    // SAFETY: the kernel lends the configuration.
    let plan = unsafe { Plan::new(config) };
    plan.ok().and_then(|plan| plan.memory_size(plan.config.buckets as usize)).unwrap_or(0)
}

/// Tells the test kit, which is linked apart, what the kernel chose. False before `kfutex_init`.
/// The kit's own archive must import this name, and so does not define it.
#[cfg_attr(any(feature = "linux", not(feature = "testkit")), unsafe(no_mangle))]
pub extern "C" fn kfutex_private_settings(settings: &mut Settings) -> bool {
    // Pairs with the store in `kfutex_init`.
    let is_ready = STATE.load(Acquire) == Record::LIVE;
    if is_ready {
        *settings = Settings { hooks: Hooks::in_use(), ..*SETTINGS.get() };
    }
    is_ready
}
