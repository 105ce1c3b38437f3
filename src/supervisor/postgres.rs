//! The private PostgreSQL cluster.

use std::{
    fs::{self, File},
    os::{
        fd::AsRawFd,
        unix::{fs::PermissionsExt, process::CommandExt},
    },
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    sys::signal::Signal,
    unistd::{Uid, User},
};

use super::{
    DataDir, Port, Process,
    data_dir::private_dir,
    watch::{Answer, Attempt, Service},
};
use crate::{
    config::{self, Secret, Settings},
    machine,
};

const PASSWORD_FILE: &str = "postgres-password";
const ARGUMENTS_FILE: &str = "run/postgres.arguments";
/// Where Debian, Homebrew and Red Hat keep each major version's programs, off `PATH`: a folder, and how its entries start.
const INSTALL_ROOTS: &[(&str, &str)] = &[
    ("/usr/lib/postgresql", ""),
    ("/opt/homebrew/opt", "postgresql@"),
    ("/usr/local/opt", "postgresql@"),
    ("/usr", "pgsql-"),
];

pub(super) struct PostgresServer {
    data: DataDir,
    bin_dir: PathBuf,
    port: Port,
    password: Secret,
    connections: u32,
    /// PostgreSQL refuses to run as root.
    user: Option<User>,
}

impl PostgresServer {
    pub(super) fn new(settings: &Settings, data: DataDir) -> Result<Self> {
        let version = data.read("postgres/data/PG_VERSION");
        ensure!(
            version.is_none() || data.read(PASSWORD_FILE).is_some(),
            "{} is missing, and the cluster beside it cannot be opened without it; put it back",
            data.path(PASSWORD_FILE).display()
        );
        let password = data.secret(PASSWORD_FILE)?;
        let unprivileged = || ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
        Ok(Self {
            bin_dir: bin_dir(settings, version.as_deref().map(str::trim))?,
            port: Port::new(
                &data,
                "postgres",
                "postgres.port",
                settings.postgres.port,
                config::Postgres::default().port,
                settings.env,
            ),
            connections: settings.postgres.connections,
            user: Uid::effective()
                .is_root()
                .then(|| {
                    unprivileged().context("PostgreSQL cannot run as root, and there is no user `postgres` or `nobody`")
                })
                .transpose()?,
            password,
            data,
        })
    }

    fn cluster(&self) -> PathBuf {
        self.home().join("data")
    }

    fn log(&self) -> PathBuf {
        self.data.path("logs/postgres.log")
    }

    fn arguments(&self) -> Vec<String> {
        let buffers = (machine::memory().total >> 25).clamp(128, 4096);
        let (port, connections) = (self.port.number(), self.connections + 50);
        let settings = format!(
            "listen_addresses=127.0.0.1 port={port} unix_socket_directories= max_connections={connections} \
             fsync=on synchronous_commit=on full_page_writes=on shared_buffers={buffers}MB wal_buffers=32MB max_wal_size=4GB \
             jit=off log_checkpoints=off log_min_error_statement=panic log_error_verbosity=terse"
        );
        settings.split_whitespace().flat_map(|setting| ["-c".to_owned(), setting.to_owned()]).collect()
    }

    fn fingerprint(&self) -> String {
        format!("{} {}", self.bin_dir.display(), self.arguments().join(" "))
    }

    /// A command that runs as the cluster's user, and the path by which that user reaches `home`.
    ///
    /// Under root, `home` may lie below a directory that no one else can enter, such as `/root`. Rather than open that up,
    /// the command inherits a descriptor for `home` and goes through it. The file must stay open until the command has started.
    fn command(&self, program: &str) -> Result<(Command, PathBuf, Option<File>)> {
        let (mut command, home) = (Command::new(self.bin_dir.join(program)), self.home().canonicalize()?);
        command.current_dir("/").stdin(Stdio::null());
        for (name, _) in std::env::vars_os().filter(|(name, _)| {
            ["PG", "LC_", "LANG", "STILLPOINT_"]
                .iter()
                .any(|start| name.as_encoded_bytes().starts_with(start.as_bytes()))
        }) {
            command.env_remove(name);
        }
        command.env("LC_ALL", "C");
        let Some(user) = &self.user else { return Ok((command, home, None)) };
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        let is_open = |folder: &Path| fs::metadata(folder).is_ok_and(|folder| folder.permissions().mode() & 0o001 != 0);
        if home.ancestors().skip(1).all(is_open) || !cfg!(target_os = "linux") {
            return Ok((command, home, None));
        }
        let handle = File::open(&home)?;
        fcntl(&handle, FcntlArg::F_SETFD(FdFlag::empty()))?;
        Ok((command, format!("/proc/self/fd/{}", handle.as_raw_fd()).into(), Some(handle)))
    }

    fn hand_over(&self, path: &Path) -> Result<()> {
        let Some(user) = &self.user else { return Ok(()) };
        nix::unistd::chown(path, Some(user.uid), Some(user.gid))
            .with_context(|| format!("cannot give {} to the user {}", path.display(), user.name))
    }

    /// Builds the cluster under another name, so that a half-made one is never started.
    async fn init(&self) -> Result<()> {
        let name = format!("init-{:08x}", rand::random::<u32>());
        for leftover in fs::read_dir(self.home())?
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().starts_with("init-"))
        {
            let _ = fs::remove_dir_all(leftover.path());
        }
        self.data.write("postgres/password", self.password.expose())?;
        self.hand_over(&self.home().join("password"))?;
        let (mut command, home, _handle) = self.command("initdb")?;
        command.args([
            "--username=postgres",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C",
            "--data-checksums",
        ]);
        command.arg("--pwfile").arg(home.join("password")).arg("--pgdata").arg(home.join(&name));
        let output =
            tokio::process::Command::from(command).kill_on_drop(true).output().await.context("cannot run initdb")?;
        fs::remove_file(self.home().join("password"))?;
        ensure!(
            output.status.success(),
            "initdb failed: {}",
            crate::text::printable(String::from_utf8_lossy(&output.stderr).trim())
        );
        // This fails, rather than replace anything, if the cluster's directory exists and is not empty.
        fs::rename(self.home().join(name), self.cluster())
            .with_context(|| format!("{} holds files but no cluster; move them away", self.cluster().display()))?;
        Ok(File::open(self.home())?.sync_all()?)
    }
}

#[async_trait]
impl Service for PostgresServer {
    fn name(&self) -> &'static str {
        "postgres"
    }

    fn home(&self) -> PathBuf {
        self.data.path("postgres")
    }

    fn port(&self) -> &Port {
        &self.port
    }

    fn url(&self) -> Secret {
        format!("postgres://postgres:{}@127.0.0.1:{}/postgres", super::url_encoded(&self.password), self.port.number())
            .into()
    }

    fn adopt(&self) -> Option<(Process, bool)> {
        let process = Process::adopt(&self.cluster().join("postmaster.pid"), &self.cluster(), &self.log())?;
        Some((process, self.data.read(ARGUMENTS_FILE) == Some(self.fingerprint())))
    }

    async fn launch(&self, _attempt: Attempt) -> Result<Process> {
        private_dir(&self.home())?;
        self.hand_over(&self.home())?;
        if !self.cluster().join("PG_VERSION").exists() {
            self.init().await?;
        }
        self.port.reserve()?;
        self.data.write(ARGUMENTS_FILE, &self.fingerprint())?;
        let (mut command, home, _handle) = self.command("postgres")?;
        command.arg("-D").arg(home.join("data")).args(self.arguments());
        Process::spawn(command, &self.log())
    }

    /// The postmaster writes its state into its pid file. A freeze shows in the health probes; the authority is never killed for one.
    async fn probe(&self, pid: u32) -> Answer {
        let pidfile = fs::read_to_string(self.cluster().join("postmaster.pid")).unwrap_or_default();
        let lines: Vec<&str> = pidfile.lines().map(str::trim).collect();
        let ready = lines.first() == Some(&pid.to_string().as_str()) && lines.get(7) == Some(&"ready");
        if ready { Answer::Ready { expendable: false } } else { Answer::Loading }
    }

    async fn stop(&self, process: &mut Process) -> Result<()> {
        // A fast shutdown: it ends sessions, and writes everything out.
        process.signal(Signal::SIGINT);
        process.signal(Signal::SIGCONT);
        process.end().await;
        Ok(())
    }
}

/// The programs of the major version that made the cluster, or for a new one those on `PATH` or the newest installed.
fn bin_dir(settings: &Settings, version: Option<&str>) -> Result<PathBuf> {
    if let Some(folder) = &settings.postgres.bin_dir {
        ensure!(folder.join("initdb").is_file(), "postgres.bin_dir is {}, which holds no initdb", folder.display());
        return Ok(std::path::absolute(folder)?);
    }
    let mut installed: Vec<(u32, PathBuf)> = Vec::new();
    for (root, start) in INSTALL_ROOTS {
        let major = |entry: fs::DirEntry| {
            Some((entry.file_name().to_str()?.strip_prefix(start)?.parse().ok()?, entry.path().join("bin")))
        };
        installed.extend(
            fs::read_dir(root)
                .into_iter()
                .flatten()
                .flatten()
                .filter_map(major)
                .filter(|(_, bin)| bin.join("initdb").is_file()),
        );
    }
    installed.sort();
    let same =
        installed.iter().find(|(major, _)| Some(major.to_string().as_str()) == version).map(|(_, bin)| bin.clone());
    let on_path = || Some(machine::on_path("initdb")?.canonicalize().ok()?.parent()?.to_owned());
    same.or_else(on_path).or(installed.pop().map(|(_, bin)| bin)).context(
        "found no PostgreSQL server; install one (`apt-get install postgresql`, `brew install postgresql@17`), or set `postgres.bin_dir` or `postgres.url`",
    )
}
