//! The files of a Redis AOF, as found on disk.

use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
};

pub(super) const FOLDER: &str = "appendonlydir";
pub(super) const MANIFEST: &str = "appendonly.aof.manifest";
pub(super) const SNAPSHOT: &str = "dump.rdb";

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Part {
    pub(super) incremental: bool,
    seq: u64,
    pub(super) name: String,
}

impl Part {
    /// Reads `appendonly.aof.3.base.rdb` or `appendonly.aof.4.incr.aof`.
    fn named(name: &str) -> Option<Self> {
        let (seq, kind) = name.strip_prefix("appendonly.aof.")?.split_once('.')?;
        let incremental = match kind {
            "incr.aof" => true,
            "base.rdb" | "base.aof" => false,
            _ => return None,
        };
        Some(Self { incremental, seq: seq.parse().ok()?, name: name.to_owned() })
    }
}

pub(super) struct Files {
    pub(super) folder: PathBuf,
    home: PathBuf,
}

impl Files {
    pub(super) fn in_home(home: &Path) -> Self {
        Self { folder: home.join(FOLDER), home: home.to_owned() }
    }

    pub(super) fn size(&self, part: &Part) -> Option<u64> {
        fs::metadata(self.folder.join(&part.name)).ok().map(|file| file.len())
    }

    /// The size of every file in the folder, by its name.
    pub(super) fn sizes(&self) -> io::Result<BTreeMap<String, u64>> {
        let mut sizes = BTreeMap::new();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            sizes.insert(entry.file_name().to_string_lossy().into_owned(), fs::metadata(entry.path())?.len());
        }
        Ok(sizes)
    }

    /// The base, then the increments in order, going by their names.
    fn found(&self) -> Vec<Part> {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let mut parts: Vec<Part> = entries.filter_map(|entry| Part::named(entry.file_name().to_str()?)).collect();
        parts.sort();
        parts
    }

    /// The same going by the manifest, if that can be read and lists anything.
    fn listed(&self) -> Option<Vec<Part>> {
        let manifest = fs::read_to_string(self.folder.join(MANIFEST)).ok()?;
        let current = manifest.lines().filter(|line| !line.starts_with('#') && !line.contains(" type h"));
        let parts = current
            .map(|line| Part::named(line.strip_prefix("file ")?.split(' ').next()?))
            .collect::<Option<Vec<Part>>>()?;
        (!parts.is_empty()).then_some(parts)
    }

    /// What is wrong that Redis would not refuse, or would refuse without saying why. Damage inside a file shows when it loads.
    pub(super) fn fault(&self) -> Option<String> {
        let Some(listed) = self.listed() else {
            // Redis would ignore these files, start empty, and then overwrite them.
            let has_data =
                self.home.join(SNAPSHOT).exists() || self.folder.join(MANIFEST).exists() || !self.found().is_empty();
            return has_data.then(|| "the AOF manifest is missing or unreadable".to_owned());
        };
        let unlisted = self
            .found()
            .into_iter()
            .find(|part| part.incremental && listed.iter().all(|known| known < part) && self.size(part) > Some(0));
        let lost =
            listed.iter().find(|part| self.size(part).is_none_or(|size| size == 0 && part.name.ends_with(".rdb")));
        lost.map(|part| format!("{} is missing or empty", part.name))
            .or(unlisted.map(|part| format!("the AOF manifest lacks {}", part.name)))
    }

    /// The parts that are worth loading, and whether they reach back to the start.
    pub(super) fn usable(&self) -> (Vec<Part>, bool) {
        let found = self.found();
        // With two bases and no manifest, there is no telling which increments belong to which.
        let mut parts = match (self.listed(), found.iter().filter(|part| !part.incremental).count()) {
            (Some(listed), 2..) => listed,
            (None, 2..) => Vec::new(),
            _ => found,
        };
        let wanted = parts.len();
        parts.retain(|part| self.size(part).is_some_and(|size| size > 0 || part.incremental));
        let whole = parts.len() == wanted
            && parts.first().is_some_and(|part| !part.incremental)
            && parts.last().is_some_and(|part| part.incremental);
        (parts, whole)
    }
}

pub(super) fn manifest(parts: &[Part]) -> String {
    parts
        .iter()
        .map(|part| format!("file {} seq {} type {}\n", part.name, part.seq, if part.incremental { "i" } else { "b" }))
        .collect()
}
