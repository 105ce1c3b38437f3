//! Recovering a tier whose AOF is damaged.
//!
//! The originals are never written to. Copies of the AOF and of the last snapshot are each loaded into a scratch server,
//! the one that keeps more is given a new AOF, and only then are the originals moved aside and replaced.

use std::{
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};

use super::{
    ScratchRedis,
    aof::{self, Files, Part},
    data_dir::private_dir,
    redis_binary,
};
use crate::{
    config::{Settings, Tier},
    machine, text,
};

/// A cut longer than this is never taken for one torn command.
const MAX_TORN_BYTES: u64 = 64 << 20;

/// Whether a server's log says that a data file is damaged. A newer format or a missing module is not damage.
pub(super) fn shows_damage(log: &str) -> bool {
    const DAMAGE: &[&str] = &[
        "Bad file format",
        "Unexpected end of file",
        "Unexpected EOF",
        "Short read",
        "Wrong signature",
        "Wrong RDB checksum",
        "Internal error in RDB",
        "Invalid AOF manifest",
        "FATAL AOF MANIFEST",
        "Unknown command",
        "Error reading the RDB base file",
        "Unrecoverable error reading",
        "Fatal error loading the DB",
    ];
    const NOT_DAMAGE: &[&str] =
        &["Can't handle RDB format version", "contains module data", "AUX module data", "Permission denied"];
    DAMAGE.iter().any(|mark| log.contains(mark)) && !NOT_DAMAGE.iter().any(|mark| log.contains(mark))
}

pub(super) struct Repair<'a> {
    pub(super) tier: Tier,
    pub(super) settings: &'a Settings,
    pub(super) home: PathBuf,
}

/// What a candidate keeps. The sum of the agents' markers comes first: a higher one is provably later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Weight {
    progress: u64,
    keys: u64,
}

#[derive(Default)]
struct Cut {
    bytes: u64,
    /// Nothing is lost but one unfinished command, or padding.
    only_torn: bool,
}

impl Repair<'_> {
    fn work(&self, name: &str) -> PathBuf {
        self.home.join("repair").join(name)
    }

    /// Returns a report if it repaired the files.
    pub(super) async fn run_if_needed(&self, last_log: Option<&str>) -> Result<Option<String>> {
        if self.work("ready").join(aof::FOLDER).exists() {
            return self.swap().map(|aside| {
                Some(format!(
                    "An interrupted repair of {} was finished. The damaged files are in {}.",
                    self.tier,
                    aside.display()
                ))
            });
        }
        self.clear_work().await?;
        let failed_load = last_log.filter(|log| shows_damage(log)).map(|_| "the AOF does not load".to_owned());
        let Some(fault) = Files::in_home(&self.home).fault().or(failed_load) else { return Ok(None) };
        ensure!(
            self.settings.supervisor.repair_files,
            "{fault} in {}, and `supervisor.repair_files` is off",
            self.home.display()
        );
        let outcome = self.choose().await;
        if outcome.is_err() {
            self.clear_work().await?;
        }
        let outcome = outcome.with_context(|| {
            format!("{fault} in {}, and the repair failed; nothing was changed", self.home.display())
        })?;
        let aside = self.swap()?;
        Ok(Some(format!(
            "The files of {} were repaired, because {fault}. {outcome} The originals are in {}.",
            self.tier,
            aside.display()
        )))
    }

    async fn clear_work(&self) -> Result<()> {
        if self.work("").exists() {
            for candidate in ["aof", "rdb", "empty"] {
                ScratchRedis::end_leftover(&self.work(candidate)).await;
            }
            fs::remove_dir_all(self.work(""))?;
        }
        Ok(())
    }

    /// Leaves the better candidate in `ready`, and says what was kept and lost.
    async fn choose(&self) -> Result<String> {
        let cut = self.copy_aof().await?;
        let from_aof = if cut.is_some() { self.weigh("aof").await? } else { None };
        let snapshot = self.home.join(aof::SNAPSHOT);
        let from_rdb = if snapshot.exists() {
            private_dir(&self.work("rdb"))?;
            tokio::fs::copy(&snapshot, self.work("rdb").join(aof::SNAPSHOT)).await?;
            self.weigh("rdb").await?
        } else {
            None
        };
        let cut = cut.unwrap_or_default();
        let keeps = |weight: Option<Weight>| {
            weight.map_or("does not load".to_owned(), |weight| format!("keeps {} keys", weight.keys))
        };
        // An AOF that lost only its torn end is the later state, even if deletions have left it fewer keys.
        let (winner, outcome) = if from_aof.is_some() && (cut.only_torn || from_aof >= from_rdb) {
            (
                "aof",
                format!(
                    "It starts from the AOF, which {}; {} of it could not be read and are lost. The snapshot {}.",
                    keeps(from_aof),
                    text::size(cut.bytes),
                    keeps(from_rdb)
                ),
            )
        } else if from_rdb.is_some() {
            let taken = chrono::DateTime::<chrono::Utc>::from(fs::metadata(&snapshot)?.modified()?).format("%F %T UTC");
            (
                "rdb",
                format!(
                    "It starts from the snapshot, which {}; writes since {taken} are lost. The AOF {}.",
                    keeps(from_rdb),
                    keeps(from_aof)
                ),
            )
        } else {
            private_dir(&self.work("empty"))?;
            ("empty", "Neither the AOF nor a snapshot loads, so it starts empty: all that it held is lost, but for checkpoints.".to_owned())
        };
        self.give_aof(winner).await?;
        fs::rename(self.work(winner), self.work("ready"))?;
        Ok(outcome)
    }

    /// Copies the AOF and cuts the copy at its first bad byte. `None` if no part of it is usable.
    async fn copy_aof(&self) -> Result<Option<Cut>> {
        let (original, copy) = (Files::in_home(&self.home), Files::in_home(&self.work("aof")));
        let (parts, whole) = original.usable();
        if parts.is_empty() {
            return Ok(None);
        }
        private_dir(&copy.folder)?;
        for part in &parts {
            tokio::fs::copy(original.folder.join(&part.name), copy.folder.join(&part.name)).await?;
        }
        // The tool mends only the last file, so damage in an earlier one costs those after it.
        for count in (1..=parts.len()).rev() {
            let (kept, last) = (&parts[..count], &parts[count - 1]);
            // A base that is a snapshot is left to the trial load. Valkey 9's tool takes its own for commands, and empties it.
            let commands = &kept[usize::from(kept[0].name.ends_with(".rdb"))..];
            fs::write(copy.folder.join(aof::MANIFEST), aof::manifest(commands))?;
            if commands.is_empty() || self.check_aof(&copy.folder).await? {
                fs::write(copy.folder.join(aof::MANIFEST), aof::manifest(kept))?;
                let total =
                    |files: &Files, parts: &[Part]| parts.iter().filter_map(|part| files.size(part)).sum::<u64>();
                let bytes = total(&original, &parts).saturating_sub(total(&copy, kept));
                let only_torn = whole && count == parts.len() && is_torn_end(&original.folder.join(&last.name), bytes)?;
                return Ok(Some(Cut { bytes, only_torn }));
            }
        }
        Ok(None)
    }

    async fn check_aof(&self, folder: &Path) -> Result<bool> {
        let server = redis_binary(self.settings)?;
        let name =
            if server.to_string_lossy().ends_with("valkey-server") { "valkey-check-aof" } else { "redis-check-aof" };
        // The server is the same program, and acts as the tool when it is called by the tool's name.
        let beside = Some(server.with_file_name(name)).filter(|tool| tool.is_file());
        let is_script = {
            let mut start = [0; 2];
            File::open(&server)?.read_exact(&mut start).is_ok() && start == *b"#!"
        };
        let tool = beside.or_else(|| machine::on_path(name).filter(|_| is_script)).unwrap_or(server);
        let answer = folder.with_file_name("answer");
        fs::write(&answer, "y\n")?;
        let mut command = tokio::process::Command::new(tool);
        command.arg0(name).arg("--fix").arg(folder.join(aof::MANIFEST)).stdin(File::open(answer)?).kill_on_drop(true);
        let output = command.stdout(std::process::Stdio::null()).stderr(std::process::Stdio::null()).status().await;
        Ok(output.with_context(|| format!("cannot run {name}"))?.success())
    }

    /// `None` if the candidate is damaged too.
    async fn load(&self, candidate: &str) -> Result<Option<ScratchRedis>> {
        match ScratchRedis::start(self.settings, self.tier, &self.work(candidate), candidate == "aof").await? {
            Ok(server) => Ok(Some(server)),
            Err(log) if shows_damage(&log) => Ok(None),
            Err(log) => bail!(
                "a trial server did not start: {}",
                text::printable(log.lines().last().unwrap_or("it logged nothing"))
            ),
        }
    }

    async fn weigh(&self, candidate: &str) -> Result<Option<Weight>> {
        let Some(server) = self.load(candidate).await? else { return Ok(None) };
        let (connection, start) = (server.link.connect().await?, format!("{}:", self.settings.prefix(self.tier)));
        let mut weight = Weight { progress: 0, keys: connection.info().await?.key_count() };
        let mut scan = connection.scan(&[&start, ":marker"]);
        while let Some(mut markers) = scan.next().await? {
            markers.retain(|name| !String::from_utf8_lossy(name).contains(":working:"));
            if !markers.is_empty() {
                let seqs: Vec<Option<Vec<u8>>> = connection.query(redis::cmd("MGET").arg(markers)).await?;
                let seqs = seqs.iter().flatten().filter_map(|seq| std::str::from_utf8(seq).ok()?.parse::<u64>().ok());
                weight.progress = seqs.fold(weight.progress, u64::saturating_add);
            }
        }
        Ok(Some(weight))
    }

    /// The AOF can be turned on safely only on a live server, which then writes all that it holds.
    async fn give_aof(&self, candidate: &str) -> Result<()> {
        let server = self.load(candidate).await?.context("the chosen files no longer load")?;
        server.link.query::<()>(redis::cmd("CONFIG").arg(&["SET", "appendonly", "yes"])).await?;
        loop {
            let info = server.link.info().await?;
            ensure!(
                info.text("aof_last_bgrewrite_status") == "ok",
                "the new AOF could not be written; is the disk full?"
            );
            if !info.is_on("aof_rewrite_in_progress") && !info.is_on("aof_rewrite_scheduled") {
                break;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        server.link.query::<()>(&redis::cmd("SAVE")).await?;
        let files = Files::in_home(&self.work(candidate));
        ensure!(files.fault().is_none(), "the new AOF is incomplete");
        for entry in fs::read_dir(&files.folder)? {
            File::open(entry?.path())?.sync_all()?;
        }
        Ok(())
    }

    /// Moves the originals aside and the repaired files in, the AOF last. Run again after a kill, it finishes the job.
    fn swap(&self) -> Result<PathBuf> {
        let aside = self.home.join(chrono::Utc::now().format("damaged-%Y%m%dT%H%M%S%.3fZ").to_string());
        private_dir(&aside)?;
        for name in [aof::SNAPSHOT, aof::FOLDER].into_iter().filter(|name| self.work("ready").join(name).exists()) {
            if self.home.join(name).exists() {
                fs::rename(self.home.join(name), aside.join(name))?;
            }
            fs::rename(self.work("ready").join(name), self.home.join(name))?;
        }
        File::open(&self.home)?.sync_all()?;
        fs::remove_dir_all(self.work(""))?;
        Ok(aside)
    }
}

/// Whether the last `bytes` of a file start no further command, outside one unfinished transaction.
fn is_torn_end(path: &Path, bytes: u64) -> Result<bool> {
    if bytes > MAX_TORN_BYTES {
        return Ok(false);
    }
    let (mut file, mut end) = (File::open(path)?, Vec::new());
    file.seek(SeekFrom::End(-(bytes as i64)))?;
    file.read_to_end(&mut end)?;
    let holds = |mark: &[u8]| end.windows(mark.len()).any(|window| window == mark);
    Ok(if end.starts_with(b"*1\r\n$5\r\nMULTI\r\n") { !holds(b"\r\nEXEC\r\n") } else { !holds(b"\r\n*") })
}
