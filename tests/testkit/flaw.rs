//! The mistakes that a kernel can make, and the check that must catch each.

/// Declares [`Flaw`] and [`FLAWS`] from one list.
macro_rules! flaws {
    ($($flaw:ident $symptom:ident $check:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Flaw {
            None,
            $($flaw,)*
        }

        pub const FLAWS: &[(Flaw, Symptom, &str)] = &[$((Flaw::$flaw, Symptom::$symptom, $check),)*];
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symptom {
    /// The check sees a wrong value.
    Errs,
    /// The watchdog ends the check.
    Hangs,
}

flaws! {
    IdOfProcess Errs "task-id",
    IdIsPointer Errs "task-id-fits",
    OneStateForAll Errs "task-state",
    FindsOnlyItself Errs "find",
    FindsAnyone Errs "find",
    BoostsNobody Errs "may-boost",
    BoostsKernelThreads Errs "kernel-thread",
    SpaceIdOfThread Errs "space-id",
    OneSpaceId Errs "space-id-after-fork",
    PriorityIncludesBoost Errs "own-priority",
    BoostNeverEnds Errs "effective-priority",

    UserMeansMapped Errs "user-address",
    EverythingIsUser Errs "kernel-address",
    ExchangeReturnsNew Errs "compare-exchange",
    ExchangeFaultsOnMismatch Errs "compare-exchange",
    SignExtends Errs "compare-exchange",
    ByteStoreIsWide Errs "sizes-8-and-32",
    LongLoadIsNarrow Errs "sizes-16-and-64",
    LoadThenStore Errs "atomic-between-tasks",
    ExchangeUnderKernelLock Errs "atomic-against-programs",
    LoadFaults Errs "no-fault-under-lock",
    ExchangeFaults Errs "no-fault-under-lock",
    NoFaultIn Errs "fault-in",
    FaultInDoesNothing Errs "fault-in",
    AsyncFaultDropsWaker Hangs "fault-in",
    AsyncFaultOnlyReads Errs "key-copied-file-page",
    WritesReadOnly Errs "read-only",
    FaultInNeverFails Errs "unmapped",
    MappedMeansReadable Errs "is-mapped",
    MappedMeansUser Errs "is-mapped",
    WritesSharedFrame Errs "copy-on-write",

    KeyIsFrame Errs "key-private",
    KeyIsFileUntilWritten Errs "key-private-file",
    KeyIsFileForAnyRead Errs "key-copied-file-page",
    KeyIsCopiedFrame Errs "key-across-copy-on-write",
    PhysicalKeyOfPage Errs "key-offset",
    KeyOffsetOfPage Errs "key-offset",
    AsyncKeyIsDefault Errs "key-offset",
    KeyNeedsPresentPage Errs "key-across-eviction",
    KeyOffsetIsAddress Errs "key-across-mappings",
    KeyPerProcess Errs "key-across-processes",
    ObjectIdsComeBack Errs "object-id",
    KeyIgnoresRights Errs "key-rights",

    UnparkWakesNobody Hangs "unpark",
    ParkerWakerIsDead Hangs "unpark",
    UnparkNeedsSleeper Hangs "unpark-before-park",
    GapBeforeSleep Hangs "unpark-racing-park",
    UnparkWaitsForSleeper Hangs "late-unpark",
    PreemptionBlocks Hangs "prepare-park",
    MarkStays Hangs "cancel-park",

    ClockInMicroseconds Errs "clock-rate",
    ClockPerCpu Errs "clock-monotonic",
    DeadlineAlwaysMonotonic Hangs "deadline",
    PastDeadlineWraps Hangs "timer-before-park",
    EarlyTimerIsLost Hangs "timer-before-park",
    DeadlineAlwaysRealtime Errs "early-timer",
    FarDeadlineOverflows Errs "early-timer",
    OneClock Errs "set-realtime",
    DeadlineIsConverted Hangs "deadline-follows-realtime",

    SignalIsConsumed Errs "signal-pending",
    ParkerSeesNoSignal Errs "signal-pending",
    SignalWakesNobody Hangs "signal",
    SignalNeedsSleeper Hangs "signal-before-park",
    KeepsFirstTimer Hangs "async-deadline",
    SleepHasNoTimer Hangs "async-deadline",
    SleepIgnoresSignals Hangs "async-signal",
    DropsUntimedWaker Hangs "async-signal",

    LockExcludesNobody Errs "lock-exclusion",
    OneBigLock Hangs "lock-nesting",
    SpaceIdOfCaller Hangs "wait-and-wake",

    LendsTooLittle Errs "lend-memory",
    LendsOnce Errs "lend-memory",

    TidIsGlobal Errs "namespace-ids",
    TidInCallersNamespace Errs "namespace-ids",
    IdIsLocal Errs "namespace-ids",
    FindsGlobally Errs "namespace-find",
    LocksHoldGlobalTid Errs "namespace-lock",
}
