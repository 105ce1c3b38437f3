//! The archive's files, in a directory or a bucket, with a deadline on every call.

use std::{os::unix::fs::DirBuilderExt, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{
    ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Key},
    local::LocalFileSystem,
    path::Path,
    prefix::PrefixStore,
};

use crate::{
    breaker::{Breaker, Health},
    config,
    error::{Error, Result},
    metrics::METRICS,
    text,
};

const TITLE: &str = "The archive";
/// Nothing that Stillpoint writes is longer, so a longer file is not read.
const MAX_FILE_BYTES: u64 = 1 << 30;

pub(super) struct Files {
    store: Arc<dyn ObjectStore>,
    /// Unless it is a bucket.
    directory: Option<PathBuf>,
    timeout: Duration,
    pub(super) breaker: Arc<Breaker>,
}

impl Files {
    pub(super) fn open(url: &str, settings: &config::Archive, timeout: Duration) -> anyhow::Result<Self> {
        let url = url::Url::parse(url)?;
        let directory = url.to_file_path().ok().filter(|_| url.scheme() == "file");
        let store: Arc<dyn ObjectStore> = match &directory {
            Some(folder) => {
                let unusable = || format!("cannot use {} for archive.url", folder.display());
                std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(unusable)?;
                let local = LocalFileSystem::new_with_prefix(folder).with_context(unusable)?;
                Arc::new(local.with_fsync(true).with_automatic_cleanup(true))
            }
            None => Arc::new(PrefixStore::new(bucket(&url, settings, timeout)?, Path::from_url_path(url.path())?)),
        };
        let probed = store.clone();
        let probe = move || -> futures::future::BoxFuture<'static, Health> {
            let store = probed.clone();
            Box::pin(async move { attempt(timeout, store.head(&super::STAMP.into())).await.0 })
        };
        Ok(Self { store, directory, timeout, breaker: Breaker::new("archive", Box::new(probe)) })
    }

    /// `None` if there is no such file.
    async fn call<T>(&self, call: impl Future<Output = object_store::Result<T>>) -> Result<Option<T>> {
        self.breaker.admit().await.map_err(|cause| Error::unavailable(TITLE, cause))?;
        let (health, outcome) = attempt(self.timeout, call).await;
        self.breaker.note(health);
        METRICS.count_call("archive", outcome.is_err());
        outcome.map_err(|cause| Error::unavailable(TITLE, cause))
    }

    pub(super) async fn has(&self, path: &str) -> Result<bool> {
        Ok(self.call(self.store.head(&path.into())).await?.is_some())
    }

    /// Call it before taking a file that is not found for lost.
    pub(super) async fn ensure_mounted(&self) -> Result<()> {
        if self.has(super::STAMP).await? { Ok(()) } else { Err(empty()) }
    }

    pub(super) async fn get(&self, path: &str) -> Result<Option<Bytes>> {
        self.call(async {
            let file = self.store.get(&path.into()).await?;
            if file.meta.size > MAX_FILE_BYTES { Ok(Bytes::new()) } else { file.bytes().await }
        })
        .await
    }

    /// The file is whole and durable, or is as it was.
    pub(super) async fn put(&self, path: &str, bytes: Bytes) -> Result<()> {
        let stored = self.call(self.store.put(&path.into(), bytes.into())).await?;
        stored.map(drop).ok_or_else(|| Error::unavailable(TITLE, "its bucket or directory does not exist"))
    }

    /// The paths of all the files under a folder.
    pub(super) async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let (mut pages, mut paths) =
            (self.store.list(Some(&folder.into())).try_chunks(1000).map_err(|error| error.1), Vec::new());
        while let Some(files) = self.call(pages.try_next()).await?.flatten() {
            paths.extend(files.into_iter().map(|file| file.location.to_string()));
        }
        Ok(paths)
    }

    pub(super) async fn folders(&self, parent: &str) -> Result<Vec<String>> {
        self.breaker.admit().await.map_err(|cause| Error::unavailable(TITLE, cause))?;
        // It takes one request for each thousand.
        let (_, listing) =
            attempt(self.timeout.saturating_mul(30), self.store.list_with_delimiter(Some(&parent.into()))).await;
        let listing = listing.map_err(|cause| Error::unavailable(TITLE, cause))?;
        Ok(listing.into_iter().flat_map(|listing| listing.common_prefixes).map(|folder| folder.to_string()).collect())
    }

    /// In a directory, a kill leaves the file that was being written as `name#1`, which no listing shows.
    pub(super) async fn delete_unfinished(&self, folder: &str) -> Result<()> {
        let Some(folder) = self.directory.as_ref().map(|directory| directory.join(folder)) else { return Ok(()) };
        let delete = move || {
            for entry in walkdir::WalkDir::new(folder).contents_first(true).into_iter().flatten() {
                if entry.file_type().is_dir() {
                    // Only an empty one goes.
                    let _ = std::fs::remove_dir(entry.path());
                } else if entry.file_name().as_encoded_bytes().contains(&b'#') {
                    std::fs::remove_file(entry.path()).map_err(|error| Error::unavailable(TITLE, error))?;
                }
            }
            Ok(())
        };
        tokio::task::spawn_blocking(delete).await?
    }

    pub(super) async fn delete(&self, paths: Vec<String>) -> Result<()> {
        let mut deletions = self.store.delete_stream(stream::iter(paths).map(|path| Ok(Path::from(path))).boxed());
        while !matches!(self.call(deletions.try_next()).await?, Some(None)) {}
        Ok(())
    }
}

pub(super) fn empty() -> Error {
    Error::unavailable(
        TITLE,
        "it is empty, though it has been written to. Mount it, or check `archive.url`; if it is lost or replaced, run `stillpoint archive --repair`",
    )
}

fn bucket(url: &url::Url, settings: &config::Archive, timeout: Duration) -> anyhow::Result<impl ObjectStore> {
    let retry = RetryConfig { max_retries: 2, retry_timeout: timeout, ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(url.host_str().unwrap_or("")).with_retry(retry);
    let secret = |secret: &Option<config::Secret>| secret.as_ref().map(|secret| secret.expose().to_owned());
    for (key, value) in [
        (Key::S3Endpoint, settings.endpoint.clone()),
        (Key::Region, settings.region.clone()),
        (Key::AccessKeyId, secret(&settings.access_key_id)),
        (Key::SecretAccessKey, secret(&settings.secret_access_key)),
    ] {
        builder = value.into_iter().fold(builder, |builder, value| builder.with_config(key, value));
    }
    let setting = |key| builder.get_config_value(&key);
    ensure!(
        settings.machine_credentials || setting(Key::AccessKeyId).and(setting(Key::SecretAccessKey)).is_some(),
        "an archive in S3 needs archive.access_key_id and archive.secret_access_key, or their AWS_* variables; or set archive.machine_credentials to use this machine's role"
    );
    // They go into headers, and the library panics on what a header cannot hold.
    ensure!(
        [Key::AccessKeyId, Key::Region, Key::Token]
            .into_iter()
            .filter_map(setting)
            .all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())),
        "the archive's key id, region and session token are each one word of ASCII; look for a space or a line break"
    );
    let plain =
        setting(Key::S3Endpoint).or(setting(Key::Endpoint)).is_some_and(|endpoint| endpoint.starts_with("http://"));
    builder
        .with_allow_http(plain)
        .build()
        .map_err(|error| anyhow::anyhow!("cannot use archive.url: {}", explain(&error)))
}

async fn attempt<T>(
    timeout: Duration,
    call: impl Future<Output = object_store::Result<T>>,
) -> (Health, Result<Option<T>, String>) {
    match tokio::time::timeout(timeout, call).await {
        Ok(Ok(reply)) => (Health::Answers, Ok(Some(reply))),
        Ok(Err(error @ object_store::Error::NotFound { .. })) if !error.to_string().contains("NoSuchBucket") => {
            (Health::Answers, Ok(None))
        }
        Ok(Err(error)) => (Health::Refuses, Err(explain(&error))),
        Err(_) => (Health::Silent, Err(format!("no answer within {timeout:?}"))),
    }
}

/// Of a bucket's reply only the code is kept: the rest may repeat the request's credentials.
fn explain(error: &object_store::Error) -> String {
    let message = error.to_string();
    let code = message.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next()).unwrap_or("");
    text::printable(&text::shortened(&format!("{}{code}", message.split('<').next().unwrap_or("")), 500))
}
