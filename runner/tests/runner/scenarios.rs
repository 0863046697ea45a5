//! The scenarios of `tests/programs`. Each must pass on the host, which shows that it asks for
//! Linux's behaviour, and then under the runner.

use crate::harness::{Build, RUNNER, attempt, limited, passes, program};

fn scenario(source: &str, build: Build, name: &str) {
    attempt(|| {
        let program = program(source, build)?;
        passes(limited(&program).arg(name))?;
        passes(limited(RUNNER).arg(&program).arg(name))
    });
}

macro_rules! scenarios {
    ($module:ident: $build:ident $source:literal { $($name:ident)* }) => {
        mod $module {
            $(
                #[test]
                fn $name() {
                    super::scenario($source, super::Build::$build, stringify!($name));
                }
            )*
        }
    };
}

scenarios!(processes: Dynamic "processes" {
    threads_take_turns
    a_thousand_processes
    the_leader_exits_first
    exec_from_another_thread
    spawn_through_vfork
    clone_clears_the_child_tid
    set_tid_address_moves_the_word
    sharing_leaves_no_trace
    an_undumpable_process
    killed_while_cloning
});

scenarios!(deaths: Dynamic "deaths" {
    the_last_user_leaves_its_child_tid
    a_vfork_child_clears_its_child_tid
    killed_during_exec
    deaths_in_any_order
    a_readable_pidfd_means_a_child_to_reap
    deaths_in_a_crowd
});

scenarios!(namespaces: Dynamic "namespaces" {
    an_owner_is_killed_in_a_container
    an_owner_dies_with_its_container
    ids_are_those_of_the_callers_namespace
    a_namesakes_exit_releases_nothing
    a_lock_passes_out_of_a_container
    init_reaps_only_its_own_children
    containers_are_killed_at_any_moment
    deadlines_follow_the_time_namespace
    a_time_namespace_can_be_joined
    segments_of_two_namespaces_are_apart
});

scenarios!(signals: Dynamic "signals" {
    timeouts_on_both_clocks
    a_handler_interrupts_a_wait
    sa_restart_restarts_an_untimed_wait
    sa_restart_does_not_restart_a_timed_wait
    a_pi_lock_always_restarts
    a_restart_keeps_its_deadline
    a_stopped_process_stays_stopped
    stopped_while_creating_threads
    a_counted_wake_beats_a_signal
    a_waiter_sleeps_and_can_be_killed
    an_ignored_signal_keeps_a_waiters_place
    an_ignored_signal_spares_a_requeued_waiter
    ignored_signals_hide_no_other_event
});

scenarios!(robust: Dynamic "robust" {
    the_owner_is_killed
    the_owner_execs
    a_failed_exec_releases_nothing
    the_owning_thread_exits
    owners_are_killed_at_any_moment
    the_list_can_be_read_back
    a_zombie_has_an_empty_list
    the_parents_list_can_be_read
    an_unlock_clears_the_pending_slot
});

scenarios!(memory: Dynamic "memory" {
    updates_are_atomic_against_a_thread
    updates_are_atomic_against_a_process
    one_object_at_two_addresses
    a_system_v_segment
    private_memory_is_not_shared_by_fork
    a_reused_inode_is_another_object
    page_permissions_hold
    i386_calls_meet_native_ones
    a_copied_page_is_not_the_files
    a_store_that_runs_off_its_mapping_writes_nothing
});

scenarios!(priority: Dynamic "priority" {
    an_owner_is_boosted_until_it_unlocks
    a_boost_follows_base_priorities
    a_child_does_not_inherit_a_boost
    the_highest_priority_wakes_first
    a_deadline_thread_wakes_first
    a_deadline_thread_gets_a_lock_first
    an_urgent_thread_takes_its_lock_back
    a_kernel_thread_cannot_own_a_lock
    a_zombie_cannot_own_a_lock
});

scenarios!(statically_linked: Static "processes" {
    threads_take_turns
    exec_from_another_thread
});

scenarios!(i386_processes: I386 "processes" {
    threads_take_turns
    clone_clears_the_child_tid
});

scenarios!(i386_signals: I386 "signals" {
    timeouts_on_both_clocks
    a_restart_keeps_its_deadline
    ignored_signals_hide_no_other_event
});

scenarios!(i386_deaths: I386 "deaths" {
    a_readable_pidfd_means_a_child_to_reap
});

scenarios!(i386_namespaces: I386 "namespaces" {
    init_reaps_only_its_own_children
    segments_of_two_namespaces_are_apart
});

scenarios!(i386_robust: I386 "robust" {
    the_owner_is_killed
    the_list_can_be_read_back
});
