//! Options, statuses and streams, and what the host gets to see.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::ptr;

use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{
    Build, RUNNER, attempt, limited, passes, program, remarks, run, stderr, stdout,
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

/// Starts a program that waits on a word of a file. Returns how many waiters the host has on
/// that word, and whether it has a robust list for the program.
fn seen_by_the_host(command: &mut Command) -> (i64, bool) {
    let file = File::from(memfd_create("word", MFdFlags::MFD_CLOEXEC).unwrap());
    file.set_len(4096).unwrap();
    let (mut child, program) =
        start(command.arg("wait_in_a_file").stdin(file.try_clone().unwrap()));
    let (mut head, mut length) = (0usize, 0usize);
    // SAFETY: the mapping is new and only the kernel reads it; the other call writes two `usize`s.
    let woken = unsafe {
        let word =
            libc::mmap(ptr::null_mut(), 4, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_eq!(
            libc::syscall(libc::SYS_get_robust_list, program.as_raw(), &mut head, &mut length),
            0
        );
        libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAKE, 1)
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
