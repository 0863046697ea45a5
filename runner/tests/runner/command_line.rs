//! Options, statuses and streams, and what the host gets to see.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::{ptr, thread};

use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{
    Build, RUNNER, Skip, attempt, limited, passes, program, remarks, run, stderr, stdout,
};

/// Starts `command`, and returns once it has printed a process id.
fn start(command: &mut Command) -> (Child, Pid) {
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    let mut output = BufReader::new(child.stdout.as_mut().unwrap());
    output.read_line(&mut line).unwrap();
    (child, Pid::from_raw(line.trim().parse().unwrap()))
}

#[test]
fn the_status_is_the_programs() {
    attempt(|| {
        for (script, status) in [
            ("true", 0),
            ("exit 42", 42),
            ("kill -KILL $$", 137),
            ("kill -PIPE $$", 141),
            ("kill -40 $$", 168),
        ] {
            assert_eq!(run(&["sh", "-c", script]).status.code(), Some(status), "{script}");
        }
        Ok(())
    });
}

#[test]
fn a_program_that_cannot_start_gives_127_and_a_reason() {
    attempt(|| {
        for (program, reason) in [("no-such-program", "No such file"), ("/", "Permission denied")] {
            let output = run(&[program]);
            assert_eq!(output.status.code(), Some(127));
            let message = format!("kfutex-run: cannot run {program}: {reason}");
            assert!(stderr(&output).starts_with(&message), "{output:?}");
        }
        Ok(())
    });
}

/// Nothing under the runner can trace, another runner included.
#[test]
fn a_refusal_of_ptrace_is_explained() {
    let output = run(&[RUNNER, "true"]);
    assert_eq!(output.status.code(), Some(127));
    assert!(stderr(&output).starts_with("kfutex-run: this system refuses"), "{output:?}");
}

#[test]
fn streams_and_arguments_pass_through() {
    attempt(|| {
        let (input, mut feed) = std::io::pipe().unwrap();
        feed.write_all(b"in\n").unwrap();
        let script = "head -n 1; echo \"$@\" >&2";
        let args = ["sh", "-c", script, "sh", "--stats", "--", "--help"];
        let output = limited(RUNNER).args(args).stdin(input).output().unwrap();
        assert_eq!(stdout(&output), "in\n");
        assert_eq!(stderr(&output), "--stats -- --help\n");
        Ok(())
    });
}

#[test]
fn no_process_is_left_behind() {
    attempt(|| {
        let script = "setsid sleep 1000 & echo $!";
        let (mut runner, sleeper) = start(limited(RUNNER).args(["sh", "-c", script]));
        assert!(runner.wait().unwrap().success());
        assert!(!Path::new(&format!("/proc/{sleeper}")).exists());
        Ok(())
    });
}

#[test]
fn a_signal_to_the_runner_reaches_the_program() {
    attempt(|| {
        let script = "trap 'exit 9' TERM; echo $PPID; sleep 1000 & wait";
        let (mut child, runner) = start(limited(RUNNER).args(["sh", "-c", script]));
        kill(runner, Signal::SIGTERM).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(9));
        Ok(())
    });
}

#[test]
fn the_program_dies_with_the_runner() {
    attempt(|| {
        let script = "echo $PPID; sleep 200; echo survived";
        let (child, runner) = start(limited(RUNNER).args(["sh", "-c", script]));
        kill(runner, Signal::SIGKILL).unwrap();
        assert_eq!(stdout(&child.wait_with_output().unwrap()), "");
        Ok(())
    });
}

#[test]
fn stats_count_what_trace_shows() {
    attempt(|| {
        let program = program("signals", Build::Dynamic)?;
        let report = stderr(&run(&[
            "--stats",
            "--trace",
            "--",
            program.to_str().unwrap(),
            "timeouts_on_both_clocks",
        ]));
        let (trace, stats): (Vec<&str>, Vec<&str>) =
            report.lines().partition(|line| line.starts_with('['));
        let ending = |end: &str| trace.iter().filter(|line| line.ends_with(end)).count();
        assert_eq!(ending(") = ETIMEDOUT"), 3, "{report}");
        for line in ["FUTEX_WAIT 1", "FUTEX_WAIT_BITSET 2", "FUTEX_REQUEUE 3"] {
            assert!(stats.contains(&line), "{report}");
        }
        let total = format!("total {}\n", trace.len() - ending(") ..."));
        assert!(report.ends_with(&total), "{report}");
        Ok(())
    });
}

#[test]
fn other_word_sizes_are_opt_in() {
    attempt(|| {
        let program = program("memory", Build::Dynamic)?;
        let sizes =
            |option: &str| stdout(&run(&[option, program.to_str().unwrap(), "print_word_sizes"]));
        assert_eq!(sizes("--"), "1:EINVAL,0 2:EINVAL,0 4:EAGAIN,4 8:EINVAL,0 ");
        assert_eq!(sizes("--all-sizes"), "1:EAGAIN,1 2:EAGAIN,2 4:EAGAIN,4 8:EAGAIN,8 ");
        Ok(())
    });
}

#[test]
fn the_host_has_no_tid_address_and_offers_no_ring() {
    attempt(|| {
        let program = program("processes", Build::Dynamic)?;
        passes(limited(RUNNER).arg(program).arg("the_host_is_told_nothing"))
    });
}

#[test]
fn a_program_outlives_its_agent_with_one_warning() {
    attempt(|| {
        let program = program("processes", Build::Dynamic)?;
        let warning = remarks(limited(RUNNER).arg(program).arg("kill_the_agent"))?;
        assert_eq!(warning.matches("has no agent").count(), 1, "{warning}");
        Ok(())
    });
}

/// A new file, and its first words.
fn shared_file() -> (File, &'static [AtomicU32; 2]) {
    let file = File::from(memfd_create("words", MFdFlags::MFD_CLOEXEC).unwrap());
    file.set_len(4096).unwrap();
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the mapping is new and never unmapped, and every process uses it atomically.
    let words = unsafe {
        let page =
            libc::mmap(ptr::null_mut(), 4096, protection, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(page, libc::MAP_FAILED);
        &*page.cast()
    };
    (file, words)
}

/// Starts a program that waits on a word of a file. Returns how many waiters the host has on
/// that word, and whether it has a robust list for the program.
fn seen_by_the_host(command: &mut Command) -> (i64, bool) {
    let (file, words) = shared_file();
    let (mut child, program) =
        start(command.arg("wait_in_a_file").stdin(file.try_clone().unwrap()));
    let (mut head, mut length) = (0usize, 0usize);
    // SAFETY: the first call writes two `usize`s, and the second nothing.
    let woken = unsafe {
        assert_eq!(
            libc::syscall(libc::SYS_get_robust_list, program.as_raw(), &mut head, &mut length),
            0
        );
        libc::syscall(libc::SYS_futex, words.as_ptr(), libc::FUTEX_WAKE, 1)
    };
    kill(program, Signal::SIGKILL).unwrap();
    child.wait().unwrap();
    (woken, head != 0)
}

#[test]
fn the_host_has_no_waiter_and_no_robust_list() {
    attempt(|| {
        let program = program("processes", Build::Dynamic)?;
        assert_eq!(seen_by_the_host(&mut limited(&program)), (1, true));
        assert_eq!(seen_by_the_host(limited(RUNNER).arg(&program)), (0, false));
        Ok(())
    });
}

/// The runner cannot halt this rival, so the call gives up and is made again, to no other effect.
#[test]
fn a_call_that_an_outsider_outraces_is_restarted() {
    attempt(|| {
        let (file, [sum, stop]) = shared_file();
        let mut command = limited(RUNNER);
        command.arg("--trace").arg(program("memory", Build::Dynamic)?).arg("add_in_a_file");
        let mut runner =
            command.stdin(file).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let rival = thread::spawn(move || {
            let mut additions = 0u32;
            while stop.load(SeqCst) == 0 {
                sum.fetch_add(1, SeqCst);
                additions = additions.wrapping_add(1);
            }
            additions
        });
        let mut trace = BufReader::new(runner.stderr.take().unwrap()).lines().map(Result::unwrap);
        let was_restarted =
            trace.by_ref().take(20_000).any(|line| line.ends_with("ERESTARTNOINTR"));
        stop.store(1, SeqCst);
        trace.for_each(drop);
        let calls: u32 = stdout(&runner.wait_with_output().unwrap()).parse().unwrap();
        assert_eq!(rival.join().unwrap().wrapping_add(calls), sum.load(SeqCst));
        was_restarted.then_some(()).ok_or(Skip("the rival never ran beside the runner".into()))
    });
}

/// The host may lack the flag, so the runner is judged whatever the host did.
#[test]
fn a_robust_unlock_is_served_and_named() {
    for build in [Build::Dynamic, Build::I386] {
        attempt(|| {
            let program = program("robust", build)?;
            let name = "an_unlock_clears_the_pending_slot";
            let output = run(&["--stats", program.to_str().unwrap(), name]);
            assert!(output.status.success(), "{output:?}");
            assert!(stderr(&output).contains("FUTEX_UNLOCK_PI 2\n"), "{output:?}");
            Ok(())
        });
    }
}

#[test]
fn a_process_outside_the_run_cannot_own_a_lock() {
    attempt(|| {
        let program = program("priority", Build::Dynamic)?;
        passes(limited(RUNNER).arg(program).arg("name_the_runner_as_an_owner"))
    });
}
