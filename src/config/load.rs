//! Reading settings from the file, the variables and the flags.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde_json::Value;

use super::{Env, Settings, check};
use crate::text;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Where settings come from, as flags.
#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Sources {
    /// A YAML settings file
    #[arg(long, env = "STILLPOINT_CONFIG", value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// The environment whose defaults apply [default: development]
    #[arg(long, env = "STILLPOINT_ENV")]
    pub(crate) env: Option<Env>,
}

/// The dotted names of the settings that the file, a variable or a flag gives, even if it gives the default.
#[derive(Default)]
pub(crate) struct Stated(HashSet<String>);

impl Stated {
    pub(crate) fn has(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    fn in_file(text: &str) -> Self {
        let mut names = HashSet::new();
        let sections: serde_json::Map<String, Value> = serde_yaml::from_str(text).unwrap_or_default();
        for (section, value) in sections {
            if let Value::Object(settings) = value {
                names.extend(settings.keys().map(|name| format!("{section}.{name}")));
            }
            names.insert(section);
        }
        Self(names)
    }
}

impl Sources {
    pub(crate) fn load(&self) -> Result<Settings> {
        self.load_with_names().map(|(settings, _)| settings)
    }

    pub(crate) fn load_with_names(&self) -> Result<(Settings, Stated)> {
        let (mut settings, mut stated) = match &self.config {
            Some(file) => read(file).with_context(|| format!("cannot use the settings in {}", file.display()))?,
            None => Default::default(),
        };
        for (name, value) in std::env::vars_os() {
            let Some(name) = name.to_str().filter(|name| {
                name.starts_with("STILLPOINT_") && (name.contains("__") || *name == "STILLPOINT_POLICIES")
            }) else {
                continue;
            };
            let value = value.to_str().with_context(|| format!("{name} is not UTF-8"))?;
            settings =
                with_variable(&settings, name, value).with_context(|| format!("cannot use the variable {name}"))?;
            stated.0.insert(name.trim_start_matches("STILLPOINT_").to_lowercase().replace("__", "."));
        }
        if let Some(env) = self.env {
            settings.env = env;
            stated.0.insert("env".to_owned());
        }
        check::settings(&settings)?;
        Ok((settings, stated))
    }
}

pub(crate) fn default_data_dir() -> Result<PathBuf> {
    let base = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|base| base.is_absolute());
    let base = base.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    Ok(base.context("there is no home directory; give --data-dir")?.join("stillpoint"))
}

fn read(file: &Path) -> Result<(Settings, Stated)> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(file)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        bail!("the file is over the limit of 1 MiB; is it the right one?");
    }
    let settings = parse(&bytes)?;
    Ok((settings, Stated::in_file(&decode(&bytes)?)))
}

pub(super) fn parse(bytes: &[u8]) -> Result<Settings> {
    let settings: Option<Settings> = serde_yaml::from_str(&decode(bytes)?).map_err(explain)?;
    Ok(settings.unwrap_or_default())
}

fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, bom) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[bom..]);
    if malformed {
        let line = text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER)).unwrap_or(0) + 1;
        bail!("line {line} is not valid {}; save the file as UTF-8", encoding.name());
    }
    Ok(text.into_owned())
}

/// Adds the nearest valid key. Drops the text that serde quotes for a misplaced value, which may be a URL with a password.
fn explain(error: impl ToString) -> anyhow::Error {
    let mut message = error.to_string();
    if let (Some(start), Some(end)) = (message.find("invalid type: string \""), message.rfind("\", expected")) {
        message.replace_range(start..=end, "invalid type: text");
    }
    match text::suggestion(&message) {
        Some(suggestion) => anyhow!("{message}. {suggestion}"),
        None => anyhow!(message),
    }
}

fn with_variable(settings: &Settings, name: &str, text: &str) -> Result<Settings> {
    let path = name.trim_start_matches("STILLPOINT_").to_lowercase();
    let set = |value: Value| {
        let mut tree = serde_json::to_value(settings)?;
        let mut place = &mut tree;
        for key in path.split("__") {
            let section =
                place.as_object_mut().with_context(|| format!("there is no setting {}", path.replace("__", ".")))?;
            place = section.entry(key).or_insert(Value::Null);
        }
        *place = value;
        serde_json::from_value::<Settings>(tree).map_err(explain)
    };
    // As text first, so that a password of digits stays as it was typed.
    set(text.into()).or_else(|error| serde_yaml::from_str(text).ok().and_then(|value| set(value).ok()).ok_or(error))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Size, Span};

    const CLEAN: &str = "l1:\n  maxmemory: 64gb\n  password: 007\nlifecycle:\n  stale_after: 10d\n";

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = parse(CLEAN.as_bytes()).unwrap();
        assert_eq!(clean.l1.maxmemory, Some(Size::mb(65_536)));
        assert_eq!(clean.l1.password.as_ref().unwrap().expose(), "007");
        let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n").replace("64gb", "64GB"));
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        let big = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [windows.clone().into_bytes(), little(&windows), little(CLEAN), big] {
            assert_eq!(parse(&bytes).unwrap(), clean);
        }
    }

    #[test]
    fn an_empty_file_or_section_means_the_defaults() {
        for text in ["", "# nothing\n", "l1:\n  # port: 1\n"] {
            assert_eq!(parse(text.as_bytes()).unwrap(), Settings::default());
        }
    }

    #[test]
    fn the_sample_file_states_the_defaults() {
        assert_eq!(parse(include_bytes!("../../config/stillpoint.yaml")).unwrap(), Settings::default());
    }

    #[test]
    fn an_unknown_key_gives_its_line_and_the_nearest_valid_key() {
        let message = parse(b"env: staging\nlifecycle:\n  stale_afer: 1d\n").unwrap_err().to_string();
        assert!(message.contains("line 3") && message.ends_with("Did you mean `stale_after`?"), "{message}");
    }

    #[test]
    fn a_misplaced_secret_is_not_quoted_back() {
        let message = parse(b"postgres: postgres://me:hunter2@db/x\n").unwrap_err().to_string();
        assert!(message.contains("line 1") && !message.contains("hunter2"), "{message}");
    }

    #[test]
    fn variables_set_values_of_every_type() {
        let set = |name, value| with_variable(&Settings::default(), name, value);
        assert_eq!(set("STILLPOINT_LIFECYCLE__STALE_AFTER", "9d").unwrap().lifecycle.stale_after, Span::days(9));
        assert!(!set("STILLPOINT_CHECKPOINT__STAGING", "false").unwrap().checkpoint.staging);
        assert_eq!(set("STILLPOINT_L1__PORT", "7000").unwrap().l1.port, Some(7000));
        assert_eq!(set("STILLPOINT_L1__PASSWORD", "1e3").unwrap().l1.password.unwrap().expose(), "1e3");
        assert!(set("STILLPOINT_L1__PROT", "1").unwrap_err().to_string().ends_with("Did you mean `port`?"));
        assert!(set("STILLPOINT_L1__PORT__X", "1").is_err());
    }
}
