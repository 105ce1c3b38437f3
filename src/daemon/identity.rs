//! Making sure that every server belongs to this deployment and can do its job.

use anyhow::{Result, bail, ensure};

use crate::{
    config::{Settings, Tier},
    link::{Link, stamp_owner},
    store::Postgres,
    supervisor::DataDir,
};

/// Lets an emptied PostgreSQL be told from a new deployment's that points at someone else's Redis.
const ID_FILE: &str = "deployment-id";

/// Returns the deployment's id, having stamped with it the servers that have none.
pub(super) async fn establish(
    settings: &Settings,
    data: &DataDir,
    postgres: &Postgres,
    links: &[Link; 3],
    rebuild: bool,
) -> Result<String> {
    let mut stamps = Vec::new();
    for link in links {
        check_server(settings, link).await?;
        stamps.extend(link.stamp(settings.prefix(link.tier)).await?.map(|stamp| (link, stamp)));
    }
    let in_secondary =
        stamps.iter().find(|(link, _)| link.tier == Tier::Secondary).map(|(_, stamp)| stamp_owner(stamp).to_owned());
    let remembered = data.read(ID_FILE).filter(|id| stamps.iter().any(|(_, stamp)| stamp_owner(stamp) == id));
    let known = postgres.facts().await?.deployment;
    let id = known
        .clone()
        .or(in_secondary.filter(|_| rebuild))
        .or(remembered)
        .unwrap_or_else(|| hex::encode(rand::random::<[u8; 16]>()));
    if let Some((link, stamp)) = stamps.iter().find(|(_, stamp)| stamp_owner(stamp) != id) {
        let offer = known.map_or(" If it is yours and PostgreSQL has been lost, `stillpoint up --rebuild` refills PostgreSQL from the secondary. Nothing has been deleted.", |_| "");
        bail!("{}{offer}", link.foreign(settings.prefix(link.tier), stamp));
    }
    let id = postgres.claim(&id).await?;
    data.write(ID_FILE, &id)?;
    for link in links {
        link.claim(settings.prefix(link.tier), &id).await?;
    }
    Ok(id)
}

/// Waits while an attached server loads, and refuses one that cannot keep its tier's promise.
async fn check_server(settings: &Settings, link: &Link) -> Result<()> {
    let (tier, mut info) = (link.tier, link.info().await?);
    while info.is_on("loading") {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        info = link.info().await?;
    }
    let version = info.text("redis_version");
    ensure!(
        version.split('.').next().and_then(|major| major.parse::<u32>().ok()) >= Some(7),
        "{tier} is Redis {version}; Stillpoint needs Redis 7.0 or later, or Valkey"
    );
    ensure!(
        !info.is_on("cluster_enabled"),
        "{tier}.url names a Redis Cluster, which is not supported; name a single primary"
    );
    if settings.tier(tier).url.is_none() {
        return Ok(());
    }
    for promise in tier.promises() {
        let (name, wanted) = (promise.directive, promise.allowed[0]);
        let Ok(reply) = link.query::<Vec<String>>(redis::cmd("CONFIG").arg("GET").arg(name)).await else {
            tracing::warn!(
                server = tier.name(),
                "it denies CONFIG GET, so its persistence and eviction settings cannot be checked"
            );
            break;
        };
        if let Some(value) = reply.get(1).filter(|value| !promise.allowed.contains(&value.as_str())) {
            let fault = format!(
                "{tier} has {name} {value}, but {}. Run `CONFIG SET {name} {wanted}` there, and put it in its config file",
                promise.reason
            );
            let costs_data = tier != Tier::L2 && name != "rdbchecksum" && name != "stop-writes-on-bgsave-error";
            ensure!(!costs_data || settings.env == crate::config::Env::Development, "{fault}");
            tracing::warn!("{fault}");
        }
    }
    Ok(())
}
