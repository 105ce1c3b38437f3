//! Keeping one server running: restart it with backoff, wait while it loads, notice a freeze, and stop a crash loop.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use async_trait::async_trait;
use nix::sys::signal::Signal;
use tokio::sync::{Notify, mpsc::UnboundedSender, watch};
use tokio_util::sync::CancellationToken;

use super::{Port, Process};
use crate::{
    config::{self, Secret},
    job::Job,
    machine::Volume,
    metrics::METRICS,
    store::postgres::NewEvent,
};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
/// A server that has answered for this long is no longer in a crash loop.
const STEADY_AFTER: Duration = Duration::from_secs(30);
const PROBE_WHILE_STARTING: Duration = Duration::from_millis(20);
const PROBE_WHILE_RUNNING: Duration = Duration::from_millis(500);

#[async_trait]
pub(super) trait Service: Send + Sync {
    fn name(&self) -> &'static str;
    fn home(&self) -> PathBuf;
    fn port(&self) -> &Port;
    fn url(&self) -> Secret;
    /// A URL with fewer rights, if agents have a user of their own.
    fn agent_url(&self) -> Option<Secret> {
        None
    }
    /// The `run_id`s before and after a restart that provably lost nothing.
    fn clean_restart(&self) -> Option<(String, String)> {
        None
    }
    /// Its process from before this daemon, and whether that runs with today's settings.
    fn adopt(&self) -> Option<(Process, bool)>;
    /// Makes its files fit to start from, and starts it.
    async fn launch(&self, attempt: Attempt) -> Result<Process>;
    /// Why a process ended before it had served.
    fn start_failure(&self, process: &Process) -> String {
        process.last_words()
    }
    async fn probe(&self, pid: u32) -> Answer;
    async fn stop(&self, process: &mut Process) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attempt {
    First,
    /// The last start failed, so the files may be damaged.
    AfterFailure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    /// With whether its files hold all that matters, so that it may be killed if it freezes.
    Ready {
        expendable: bool,
    },
    Loading,
    Silent,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    #[default]
    Starting,
    Loading,
    Running,
    Frozen(String),
    Restarting(String),
    /// Given up on, until `reconcile` or, after a full disk, until space is freed.
    Failed(String),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub(crate) phase: Phase,
    pub(crate) pid: Option<u32>,
    pub(crate) restarts: u64,
    pub(crate) adopted: bool,
}

pub(super) struct Watched {
    pub(super) service: Arc<dyn Service>,
    report: watch::Receiver<Report>,
    retry: Arc<Notify>,
    stop: CancellationToken,
}

impl Watched {
    pub(super) fn spawn(
        service: Arc<dyn Service>,
        limits: config::Supervisor,
        events: UnboundedSender<NewEvent>,
    ) -> (Self, tokio::task::JoinHandle<Result<()>>) {
        let ((sender, report), retry, stop) =
            (watch::channel(Report::default()), Arc::new(Notify::new()), CancellationToken::new());
        let watcher =
            Watcher { service: service.clone(), limits, events, report: sender, retry: retry.clone(), process: None };
        (Self { service, report, retry, stop: stop.clone() }, tokio::spawn(watcher.run(stop)))
    }

    pub(super) fn report(&self) -> Report {
        self.report.borrow().clone()
    }

    /// Waits until it is running, frozen or given up on.
    pub(super) async fn settled(&self) -> Phase {
        let mut report = self.report.clone();
        let _ = report
            .wait_for(|report| matches!(report.phase, Phase::Running | Phase::Frozen(_) | Phase::Failed(_)))
            .await;
        self.report().phase
    }

    pub(super) async fn retry(&self) {
        if matches!(self.report().phase, Phase::Failed(_)) {
            let mut report = self.report.clone();
            report.mark_unchanged();
            self.retry.notify_one();
            let _ = report.changed().await;
        }
    }

    pub(super) fn ask_to_stop(&self) {
        self.stop.cancel();
    }
}

struct Watcher {
    service: Arc<dyn Service>,
    limits: config::Supervisor,
    events: UnboundedSender<NewEvent>,
    report: watch::Sender<Report>,
    retry: Arc<Notify>,
    process: Option<Process>,
}

/// How one run of the server ended.
struct Run {
    cause: String,
    /// For how long it had been answering.
    served: Option<Duration>,
    killed: bool,
}

impl Watcher {
    async fn run(mut self, stop: CancellationToken) -> Result<()> {
        let mut job = Job::new("supervisor");
        stop.run_until_cancelled(async { while job.needs_restart(self.keep_running()).await {} }).await;
        match &mut self.process {
            Some(process) => self.service.stop(process).await,
            None => Ok(()),
        }
    }

    fn enter(&self, phase: Phase) {
        self.report.send_if_modified(|report| std::mem::replace(&mut report.phase, phase.clone()) != phase);
    }

    fn announce(&self, event: &'static str, text: String) {
        let _ = self.events.send(NewEvent::new(event, text).with("server", self.service.name()));
    }

    async fn keep_running(&mut self) {
        let name = self.service.name();
        if self.process.is_none() {
            self.adopt().await;
        }
        let mut failures = 0;
        let mut attempt = Attempt::First;
        loop {
            let run = self.run_once(attempt).await;
            self.report.send_modify(|report| (report.pid, report.adopted) = (None, false));
            // A kill from outside of a server that was answering is no sign that the next start will fail.
            failures =
                if run.served.is_some_and(|served| run.killed || served >= STEADY_AFTER) { 0 } else { failures + 1 };
            attempt = if run.served.is_some() { Attempt::First } else { Attempt::AfterFailure };
            if failures > self.limits.max_restarts {
                self.give_up(failures, &run.cause).await;
                failures = 0;
            } else {
                if run.served.is_some() {
                    tracing::warn!(server = name, "it died, and is being restarted");
                    self.announce(
                        "server_restarted",
                        format!("The {name} server died and is being restarted: {}", run.cause),
                    );
                }
                self.enter(Phase::Restarting(run.cause));
                tokio::time::sleep(LONGEST_BACKOFF.min(FIRST_BACKOFF * (1 << failures.saturating_sub(1).min(16))))
                    .await;
            }
            METRICS.restarts.with_label_values(&[name]).inc();
            self.report.send_modify(|report| report.restarts += 1);
        }
    }

    async fn adopt(&mut self) {
        let Some((process, current)) = self.service.adopt() else { return };
        let process = self.process.insert(process);
        if !current {
            tracing::info!(server = self.service.name(), "restarting to apply changed settings");
            match self.service.stop(process).await {
                Ok(()) => return self.process = None,
                Err(error) => {
                    tracing::error!(server = self.service.name(), "the changed settings are not applied: {error:#}")
                }
            }
        }
        self.report.send_modify(|report| report.adopted = true);
    }

    async fn run_once(&mut self, attempt: Attempt) -> Run {
        let pid = match &self.process {
            Some(adopted) => adopted.pid,
            None => match self.service.launch(attempt).await {
                Ok(process) => self.process.insert(process).pid,
                Err(error) => return Run { cause: format!("{error:#}"), served: None, killed: false },
            },
        };
        self.report.send_modify(|report| report.pid = Some(pid));
        let (mut ready_since, mut answered, mut expendable) = (None, Instant::now(), false);
        let mut pause = Duration::ZERO;
        while let Some(process) = &mut self.process {
            let answer = tokio::select! {
                ending = process.end() => {
                    let words = if ready_since.is_some() { process.last_words() } else { self.service.start_failure(process) };
                    let cause = format!("{}. {words}", ending.how);
                    self.process = None;
                    return Run { cause, served: ready_since.as_ref().map(Instant::elapsed), killed: ending.killed };
                }
                answer = async { tokio::time::sleep(pause).await; self.service.probe(pid).await } => answer,
            };
            pause = if ready_since.is_some() { PROBE_WHILE_RUNNING } else { PROBE_WHILE_STARTING };
            match answer {
                Answer::Ready { expendable: now } => {
                    (answered, expendable) = (Instant::now(), now);
                    ready_since.get_or_insert(answered);
                    self.service.port().fix();
                    self.enter(Phase::Running);
                }
                Answer::Loading => {
                    (answered, expendable) = (Instant::now(), false);
                    self.enter(Phase::Loading);
                }
                Answer::Silent if answered.elapsed() >= self.limits.frozen_after.0 => self.note_frozen(expendable),
                Answer::Silent => {}
            }
        }
        Run { cause: "it is gone".to_owned(), served: None, killed: true }
    }

    fn note_frozen(&mut self, expendable: bool) {
        if matches!(self.report.borrow().phase, Phase::Frozen(_)) {
            return;
        }
        let action = if expendable {
            "its files are current, so it is being killed"
        } else {
            "it may hold the only copy of some data, so it is left running"
        };
        let cause = format!("frozen: it has not answered for {}; {action}", self.limits.frozen_after);
        tracing::error!(server = self.service.name(), "{cause}");
        self.announce("server_frozen", format!("The {} server is {cause}.", self.service.name()));
        self.enter(Phase::Frozen(cause));
        if let Some(process) = self.process.as_mut().filter(|_| expendable) {
            process.signal(Signal::SIGKILL);
        }
    }

    async fn give_up(&self, failures: u32, cause: &str) {
        let name = self.service.name();
        let text = format!("gave up after {failures} failures in a row: {cause}");
        tracing::error!(server = name, "{text}");
        self.announce(
            "server_failed",
            format!("The {name} server is down. Stillpoint {text}. Fix the cause, then run `stillpoint reconcile`."),
        );
        self.enter(Phase::Failed(text));
        let free = || Volume::of(&self.service.home()).map_or(0, |volume| volume.free);
        let space_freed = async {
            let before = free();
            while free() < before + (1 << 20) {
                tokio::time::sleep(PROBE_WHILE_RUNNING).await;
            }
        };
        tokio::select! {
            () = self.retry.notified() => {}
            () = space_freed, if cause.contains("No space left") => {}
        }
        self.enter(Phase::Starting);
    }
}
