//! Reading `postgres.url`. Each parameter means what it means to libpq, or is refused by name.
//!
//! sqlx ignores the parameters that it does not know, so it is handed only those that it reads as libpq does.

use std::{collections::BTreeMap, path::Path, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::Url;

use super::tls;
use crate::{config::Secret, text};

const UNUSABLE: &str = "postgres.url is not a usable URL; write postgres://user:password@host:port/database";

const READ_BY_SQLX: &[&str] = &[
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "options",
    "sslcert",
    "sslkey",
    "statement-cache-capacity",
];
const READ_HERE: &[&str] =
    &["sslmode", "sslrootcert", "connect_timeout", "application_name", "fallback_application_name"];
/// sqlx's own spellings.
const ALIASES: &[(&str, &str)] = &[
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
];
/// libpq's other parameters, each with the values that ask for no more than a connection does anyway.
const FIXED: &[(&str, &[&str])] = &[
    ("channel_binding", &["prefer", "disable"]),
    ("client_encoding", &["UTF8", "UTF-8"]),
    ("gssdelegation", &["0"]),
    ("gssencmode", &["prefer", "disable"]),
    ("gsslib", &[]),
    ("keepalives", &["0"]),
    ("keepalives_count", &[]),
    ("keepalives_idle", &[]),
    ("keepalives_interval", &[]),
    ("krbsrvname", &[]),
    ("load_balance_hosts", &["disable"]),
    ("passfile", &[]),
    ("replication", &[]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("requiressl", &[]),
    ("service", &[]),
    ("ssl_max_protocol_version", &["TLSv1.3"]),
    ("ssl_min_protocol_version", &["TLSv1.2", "TLSv1.1", "TLSv1"]),
    ("sslcertmode", &["allow"]),
    ("sslcompression", &["0"]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("sslnegotiation", &["postgres"]),
    ("sslpassword", &[]),
    ("sslsni", &["1"]),
    ("target_session_attrs", &["any"]),
    ("tcp_user_timeout", &["0"]),
];
/// The variables that ask libpq for a check, where the URL does not. sqlx reads those that name the server and the user.
const VARIABLES: &[(&str, &str)] = &[
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGTARGETSESSIONATTRS", "target_session_attrs"),
];

type Parameters = BTreeMap<String, String>;

/// How to reach a server.
pub(super) struct Target {
    pub(super) options: PgConnectOptions,
    pub(super) connect_timeout: Option<Duration>,
}

/// The private cluster, which has no TLS.
pub(super) fn private(url: &Secret) -> Result<Target> {
    let url = Url::parse(url.expose()).ok().context(UNUSABLE)?;
    let options = options(url, &Parameters::new())?.ssl_mode(PgSslMode::Disable);
    Ok(Target { options, connect_timeout: None })
}

pub(super) fn attached(url: &Secret, ca_file: Option<&Path>) -> Result<Target> {
    let url = Url::parse(url.expose()).ok().context(UNUSABLE)?;
    let mut parameters = parameters_in(&url)?;
    if let (Some(ca_file), Some(other)) = (ca_file, parameters.get("sslrootcert")) {
        ensure!(
            ca_file == Path::new(other),
            "postgres.ca_file and `sslrootcert` in postgres.url name different authorities; remove one"
        );
    }
    for (variable, name) in VARIABLES {
        if let Ok(value) = std::env::var(variable)
            && !value.is_empty()
            && !parameters.contains_key(*name)
        {
            check(name, &value).with_context(|| format!("cannot use the variable {variable}"))?;
            parameters.insert((*name).to_owned(), value);
        }
    }
    let get = |name: &str| parameters.get(name).map(String::as_str);
    let request = tls::Request { ca_file, sslmode: get("sslmode"), sslrootcert: get("sslrootcert") };
    let options = request.apply(options(url, &parameters)?)?;
    Ok(Target { options, connect_timeout: get("connect_timeout").and_then(connect_timeout) })
}

/// Of a parameter that is given twice, the last counts.
fn parameters_in(url: &Url) -> Result<Parameters> {
    let mut parameters = Parameters::new();
    for pair in url.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
        // Such a pair is not quoted back, since it may be the rest of a password with a bare `?` in it.
        let Some((name, value)) = pair.split_once('=').filter(|(name, _)| !name.contains('@')) else {
            bail!(
                "postgres.url has a parameter that is not NAME=VALUE; percent-encode any of # / ? @ & in its password"
            );
        };
        let mut name = decoded(name)?;
        // To libpq a `+` is itself. But `options` is of use only with spaces, which URL builders write so.
        let mut value = if name == "options" { decoded(&value.replace('+', " "))? } else { decoded(value)? };
        if let Some((_, usual)) = ALIASES.iter().find(|(alias, _)| *alias == name) {
            name = (*usual).to_owned();
        }
        if name == "ssl" && value == "true" {
            name = "sslmode".to_owned();
            value = "require".to_owned();
        }
        check(&name, &value).context("cannot use postgres.url")?;
        parameters.insert(name, value);
    }
    Ok(parameters)
}

fn decoded(text: &str) -> Result<String> {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8().ok();
    Ok(decoded.context("postgres.url has a parameter that is not UTF-8")?.into_owned())
}

/// Errors never quote a value, which may be a secret.
fn check(name: &str, value: &str) -> Result<()> {
    let expect = |is_valid: bool, valid: &str| {
        ensure!(is_valid, "`{name}` must be {valid}");
        Ok(())
    };
    match name {
        "sslmode" => {
            expect(value.parse::<PgSslMode>().is_ok(), "disable, allow, prefer, require, verify-ca or verify-full")
        }
        "host" => expect(!value.contains(','), "one host"),
        "hostaddr" => expect(value.parse::<std::net::IpAddr>().is_ok(), "one IP address"),
        "port" => expect(value.parse::<u16>().is_ok(), "one port number"),
        "connect_timeout" => expect(value.parse::<i32>().is_ok(), "a whole number of seconds"),
        "statement-cache-capacity" => expect(value.parse::<usize>().is_ok(), "a number"),
        _ if is_read_by_sqlx(name) || READ_HERE.contains(&name) => Ok(()),
        _ => match FIXED.iter().find(|(fixed, _)| *fixed == name) {
            Some((_, allowed)) if allowed.iter().any(|allowed| allowed.eq_ignore_ascii_case(value)) => Ok(()),
            Some((_, [])) => bail!("Stillpoint cannot honour `{name}`; remove it"),
            Some((_, allowed)) => {
                bail!("Stillpoint can honour `{name}` only as {}; change it or remove it", allowed.join(" or "))
            }
            None => bail!("there is no parameter `{}`. Did you mean `{}`?", text::printable(name), nearest(name)),
        },
    }
}

fn is_read_by_sqlx(name: &str) -> bool {
    READ_BY_SQLX.contains(&name) || (name.starts_with("options[") && name.ends_with(']'))
}

fn nearest(unknown: &str) -> &'static str {
    let known = READ_BY_SQLX.iter().chain(READ_HERE).chain(FIXED.iter().map(|(name, _)| name));
    known.min_by_key(|name| strsim::damerau_levenshtein(name, unknown)).copied().unwrap_or_default()
}

/// Zero or less means none.
fn connect_timeout(seconds: &str) -> Option<Duration> {
    seconds.parse().ok().filter(|seconds| *seconds > 0).map(Duration::from_secs)
}

/// All but the server's part in TLS.
fn options(mut url: Url, parameters: &Parameters) -> Result<PgConnectOptions> {
    url.query_pairs_mut().clear().extend_pairs(parameters.iter().filter(|(name, _)| is_read_by_sqlx(name)));
    let options = PgConnectOptions::from_url(&url).ok().context(UNUSABLE)?;
    let name = parameters.get("application_name").or(parameters.get("fallback_application_name"));
    let options = options.application_name(name.map_or("stillpoint", String::as_str));
    // PgBouncer refuses a connection that sets `extra_float_digits`.
    Ok(options.extra_float_digits(None).disable_statement_logging())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(query: &str) -> Result<Target> {
        attached(&format!("postgres://me@127.0.0.1/agents?{query}").into(), None)
    }

    #[test]
    fn a_parameter_that_cannot_be_honoured_is_refused_by_name_and_its_value_is_not_shown() {
        for (query, reason) in [
            ("sslmod=hunter2", "no parameter `sslmod`. Did you mean `sslmode`?"),
            ("sslmode=hunter2", "`sslmode` must be"),
            ("channel_binding=require", "`channel_binding` only as prefer or disable"),
            ("sslpassword=hunter2", "cannot honour `sslpassword`"),
            ("ssl_min_protocol_version=TLSv1.3", "`ssl_min_protocol_version`"),
            ("ssl=hunter2", "no parameter `ssl`"),
            ("host=a,hunter2", "`host` must be one host"),
            ("sslrootcert=system&sslmode=require", "verify-full"),
            ("hunter2@db/agents", "percent-encode"),
        ] {
            let message = format!("{:#}", read(query).err().unwrap());
            assert!(message.contains(reason) && !message.contains("hunter2"), "{query}: {message}");
        }
    }

    #[test]
    fn the_other_parameters_take_effect() {
        let query = "sslmode=disable&dbname=a+b&options=-c+jit%3Doff&application_name=mine&connect_timeout=3&gssencmode=disable";
        let Target { options, connect_timeout } = read(query).unwrap();
        assert_eq!(options.get_database(), Some("a+b"));
        assert_eq!(options.get_application_name(), Some("mine"));
        assert!(options.get_options().unwrap().ends_with("-c jit=off"));
        assert_eq!(connect_timeout, Some(Duration::from_secs(3)));
    }
}
